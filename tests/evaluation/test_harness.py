"""The command from end to end, its cache, and the tables that it publishes."""

import json
from pathlib import Path

import numpy as np
import onnx
import pytest
from click.testing import CliRunner

from tools.accuracy import real_models
from tools.benchmarks.whole_models import report
from tools.common.pages import refresh
from tools.evaluation import cells, page, targets
from tools.evaluation.__main__ import main
from tools.evaluation.running import choose_rows
from tools.evaluation.studies import STUDIES
from tools.evaluation.tasks.classification import Sentiment

DOCS = Path(__file__).parents[2] / "docs"


@pytest.fixture
def command(data, exports, tmp_path):
    common = ["--data", data, "--models", exports, "--cache", tmp_path / "cache", "-o", tmp_path]
    return lambda *arguments: CliRunner().invoke(main, list(map(str, [*common, *arguments])))


def test_one_command_scores_rewritten_files_and_fills_a_page(command, tmp_path):
    text = tmp_path / "page.md"
    text.write_text("Before\n<!-- table: methods -->\nold\n<!-- end -->\nAfter\n")
    for arguments in (["--task", "sst2"], ["--task", "coco", "--row", "index", "--page", text]):
        result = command(*arguments)
        assert result.exit_code == 0, result.output

    studies = json.loads((tmp_path / "results.json").read_text())["studies"]
    rows = studies["sst2"]["rows"]
    assert list(rows) == [row.name for row in STUDIES["sst2"].rows]
    assert [rows[name]["table_bytes"] for name in ("exp2-8", "rexp-8-paper", "lut2d-8-paper")] == [
        48,
        24,
        761,
    ]
    assert rows["exp2-8-graph"]["same_outputs"]
    assert not rows["exp2-8"]["same_outputs"]
    assert studies["coco"]["row_sums"]["longest_row"] == 13 * 17
    assert (
        text.read_text()
        == f"Before\n<!-- table: methods -->\n{page.tables(studies)['methods']}\n<!-- end -->\nAfter\n"
    )
    assert sorted(path.name for path in tmp_path.glob("*.png")) == ["loss.png", "row-sums.png"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--row", "exp3*"], "no row matches exp3*"),
        (["--checkpoint", "other"], "one kind of model"),
        (["--task", "stsb", "--checkpoint", "other", "--export-python", "no-such-python"], "no-such-python"),
    ],
)
def test_bad_usage_names_its_cause(command, arguments, message):
    result = command(*arguments)
    assert result.exit_code == 2
    assert message in result.output


def test_a_cell_is_redone_only_when_its_model_or_inputs_change(setting, exports, tmp_path):
    task, path = Sentiment(setting()), tmp_path / "cell.json"

    def was_run(folder, inputs="first"):
        steps = []
        cell = cells.score(task, task.load(folder), inputs, path, lambda *step: steps.append(step))
        assert len(cell.outputs) == 20
        return bool(steps)

    assert was_run(exports / "distilbert")
    model = onnx.load(exports / "distilbert/model.onnx")
    model.graph.node[0].name = "renamed"
    onnx.save(model, tmp_path / "model.onnx")
    assert not was_run(tmp_path)

    weights = model.graph.initializer[1]
    weights.raw_data = (onnx.numpy_helper.to_array(weights) * np.float32(1.001)).tobytes()
    onnx.save(model, tmp_path / "model.onnx")
    assert was_run(tmp_path)
    assert was_run(tmp_path, "second")
    path.write_text(path.read_text()[:50])
    assert was_run(tmp_path, "second")


def test_a_row_brings_the_rows_that_it_is_compared_with():
    names = [row.name for row in choose_rows(STUDIES["sst2"], ["*fused"])]
    assert names == ["float-exact", "exact", "exp2-8", "exp2-8-fused"]


@pytest.mark.parametrize(
    ("row", "loss", "outcome"),
    [
        ("exp2-8", (0.1, 0.2, 0.3), "| met |"),
        ("exp2-8", (0.1, 0.3, 0.5), "but an interval passes"),
        ("exp2-8", (-0.1, 0.5, 1), "missed"),
        ("exp2-8", (0.1, 0.5, 1), "missed"),
        ("exp2-8-fused", (-1, 0.4, 1), "missed"),
    ],
)
def test_a_wide_interval_excuses_no_loss(row, loss, outcome):
    names = ("low", "value", "high")
    losses = {"loss": dict(zip(names, loss, strict=True)), "loss_to_float": dict.fromkeys(names, 0)}
    studies = {"wmt14": {"title": "WMT14", "rows": {row: losses}}}
    assert targets.check(studies)[-1].met is (outcome != "missed")
    assert outcome in page._targets(studies).splitlines()[-1]


def test_the_real_model_check_sees_inside_branches_and_fails_on_wrong_numbers(exports):
    model = onnx.parser.parse_model("""
        <ir_version: 8, opset_import: ["": 17]> g (bool c, float[2] x) => (float[2] y) {
            y = If(c) <then_branch = a () => (float[2] p) { p = Softmax(x) },
                       else_branch = b () => (float[2] q) { q = Relu(x) }>
        }""")
    assert real_models.count_softmaxes(model.graph.node) == 1
    source, run = exports / "distilbert", real_models.encode
    assert real_models.check(source, run, run(source), "graph", quantize=False)
    assert not real_models.check(source, run, run(source)[::-1], "graph", quantize=False)


def test_the_published_page_shows_the_published_results():
    studies = cells.read_stored(DOCS / "results/results.json")["studies"]
    text, tables = (DOCS / "results.md").read_text(encoding="utf-8"), page.tables(studies)
    assert refresh(text, tables) == text
    assert [name for name in tables if f"<!-- table: {name} -->" not in text] == []
    for name, study in STUDIES.items():
        assert set(studies[name]["rows"]) == {row.name for row in study.rows}


def test_the_published_speeds_are_the_benchmarks_own():
    tables = report.tables(json.loads((DOCS / "results/speed.json").read_text()))
    text = (DOCS / "speed.md").read_text(encoding="utf-8")
    assert refresh(text, tables) == text
    assert [name for name in tables if f"<!-- table: {name} -->" not in text] == []
