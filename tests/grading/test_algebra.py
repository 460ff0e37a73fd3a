import json
import subprocess
import sys

# In a process of its own, because hardening patches sympy. The audit hook sees all that is compiled.
SCRIPT = r"""
import json, sys
import sympy
from cero.grading import algebra

compiled = []
sys.addaudithook(lambda event, args: event == "compile" and "4242" in str(args[0]) and compiled.append(1))

def compilations():
    compiled.clear()
    for answer in ("4242.5", "abs(4242)", r"\text{abs(4242)}", r"x_{4242}=\{4242\}", "__import__('m4242')"):
        algebra.equivalent("x=2", answer)
        algebra.equivalent("2", rf"\sum_{{k=1}}^{{2}} {answer}")  # a sum reaches math-verify
    try:
        sympy.sympify("abs(4242)")
    except (TypeError, ValueError):
        pass
    return len(compiled)

before = compilations()
algebra.harden()
print(json.dumps([before, compilations()]))
"""


def test_no_part_of_an_answer_is_compiled_as_python():
    before, after = json.loads(subprocess.check_output([sys.executable, "-c", SCRIPT]))
    assert before > 1  # the parser does take that road when it is open
    assert after == 0
