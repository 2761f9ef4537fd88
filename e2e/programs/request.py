"""One HTTPS request with headers that kubectl cannot send. Prints the status and the body.

request.py CA_FILE URL HEADERS_AS_JSON [BODY]
"""

import json
import ssl
import sys
from urllib.error import HTTPError
from urllib.request import Request, urlopen

ca_file, url, headers, *body = sys.argv[1:]
request = Request(url, headers=json.loads(headers), data=body[0].encode() if body else None)
try:
    response = urlopen(request, context=ssl.create_default_context(cafile=ca_file))
except HTTPError as error:
    response = error
print(response.status, response.read().decode())
