"""An agent that is stuck, and would ask its model the same thing for ever.

runaway.py BASE_URL
"""

import itertools
import json
import sys
from urllib.error import HTTPError
from urllib.request import Request, urlopen

question = {"model": "gpt-5", "max_completion_tokens": 2000, "messages": [{"role": "user", "content": "Again. " * 20}]}
request = Request(
    f"{sys.argv[1]}/chat/completions", json.dumps(question).encode(), {"Content-Type": "application/json"}
)
for turn in itertools.count(1):
    try:
        print(f"call {turn}: {json.load(urlopen(request))['usage']['completion_tokens']} tokens written")
    except HTTPError as refusal:
        print(f"call {turn}: {refusal.code} {json.load(refusal)['error']['message']}")
        break
