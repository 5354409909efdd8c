"""JUnit XML: one test case an output."""

from dataclasses import asdict
from xml.etree import ElementTree

from onnxlut.model.files.text import printable
from onnxlut.parity.result import VerifyResult


def to_junit(result: VerifyResult) -> str:
    counts = {"tests": str(len(result.outputs)), "failures": str(sum(not o.passed for o in result.outputs))}
    root = ElementTree.Element("testsuites", counts)
    suite = ElementTree.SubElement(root, "testsuite", counts, name="onnxlut verify", errors="0")
    for output in result.outputs:
        names = {"classname": printable(result.rewritten or "model"), "name": printable(output.name)}
        case = ElementTree.SubElement(suite, "testcase", names)
        if output.failures:
            failure = ElementTree.SubElement(case, "failure", message=printable("; ".join(output.failures)))
            failure.text = "\n".join(map(printable, result.advice))
        measures = (f"{key}: {value}" for key, value in asdict(output.metrics).items() if value is not None)
        ElementTree.SubElement(case, "system-out").text = "\n".join(map(printable, measures))
    ElementTree.indent(root)
    return f'<?xml version="1.0" encoding="utf-8"?>\n{ElementTree.tostring(root, "unicode")}\n'
