"""A DSPy module with a typed field. After a reply that is not in its format, DSPy asks again in JSON mode."""

import json
import os
import sys

import dspy

# With this flag it keeps its default cache, which a dry run must notice.
settings = {} if "--default-cache" in sys.argv else {"cache": False}
model = dspy.LM(f"openai/{os.environ['OPENAI_MODEL']}", api_base=os.environ["OPENAI_BASE_URL"], **settings)
dspy.configure(lm=model)
result = dspy.Predict("request -> number: int")(request=json.load(sys.stdin)["prompt"])
print(json.dumps({"answer": repr(result.toDict())}))
