"""The library as a guest in someone else's process."""

import subprocess
import sys

GUEST = """
import logging, os, signal, sys, time
from concurrent.futures import ThreadPoolExecutor
import onnxlut
import numpy, onnx, onnxruntime

def state():
    root = logging.root
    return (
        root.level, root.handlers[:], root.filters[:], root.manager.disable, dict(os.environ), os.getcwd(),
        sys.stdout, sys.stderr, *map(signal.getsignal, (signal.SIGINT, signal.SIGTERM)),
    )

source, feeds, folder = sys.argv[1:]
calls = [
    *(lambda n=n: onnxlut.rewrite(source, f"{folder}/{n}.onnx") for n in range(4)),
    lambda: onnxlut.verify(source, onnxlut.rewrite(onnx.load(source)).model, feeds, threads=1),
    lambda: onnxlut.tune(source, feeds, f"{folder}/tuned.onnx", threads=1),
    lambda: onnxlut.mobile(source, folder),
    lambda: onnxlut.inspect(source),
]
before = state()
with ThreadPoolExecutor(len(calls)) as pool:
    futures = [pool.submit(call) for call in calls]
    while not all(future.done() for future in futures):
        assert state() == before, [pair for pair in zip(state(), before) if pair[0] != pair[1]]
        time.sleep(0.002)
    [future.result() for future in futures]
onnxlut.rewrite(source, f"{folder}/last.onnx")
assert state() == before
"""


def test_first_calls_from_many_threads_leave_the_process_as_it_is_even_while_they_run(pair, feed_folder):
    command = [sys.executable, "-c", GUEST, pair[0], feed_folder, feed_folder.with_name("out")]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stderr, done.stdout) == (0, "", "")


FIRST_USE = """
import importlib, itertools, sys, threading, time
import onnxlut

class Slow:
    def find_spec(self, name, *rest):
        if name.startswith(("onnxlut.ops", "onnxlut.arithmetic", "onnxlut.pipeline")):
            importers.append(threading.current_thread().name)
            time.sleep(0.002)

importers, names = [], "softmax Plan rewrite verify tune mobile inspect tables testing".split()
threads = [threading.Thread(target=getattr, args=(onnxlut, name)) for name in names]
threads.append(threading.Thread(target=importlib.import_module, args=["onnxlut.testing"]))
sys.meta_path.insert(0, Slow())
[thread.start() for thread in threads], [thread.join() for thread in threads]
turns = [name for name, _ in itertools.groupby(importers)]
assert turns and len(turns) == len(set(turns)), turns
"""


def test_threads_take_turns_to_import():
    done = subprocess.run([sys.executable, "-c", FIRST_USE], capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr) == (0, "")
