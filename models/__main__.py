"""python -m models NAME -o DIR: fetch or export one real model."""

import argparse
import contextlib
import os
import sys
from pathlib import Path

from models.recipes import RECIPES, build


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m models", description=__doc__)
    parser.add_argument("name", choices=RECIPES)
    parser.add_argument("-o", "--output", type=Path, required=True, help="folder to fill")
    parser.add_argument("--checkpoint", help="another hub name or local folder of the same kind")
    parser.add_argument("--data", type=Path, help="for mrpc: the folder that holds mrpc/train.tsv")
    args = parser.parse_args()
    if RECIPES[args.name].needs_data and not (args.data and args.data.is_dir()):
        parser.error(f"{args.name} is trained here, and needs --data DIR")
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    try:
        with contextlib.redirect_stdout(sys.stderr):
            build(args.name, args.output, args.checkpoint, args.data)
    except ModuleNotFoundError as error:
        parser.error(f"{error}. {args.name} needs: pip install -r models/requirements.txt")
    print(args.output)


if __name__ == "__main__":
    main()
