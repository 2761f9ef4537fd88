"""One request straight to the authority, as an outside program makes it. Prints the status and the body.

authority.py ADDRESS CA_PEM METHOD PATH HEADERS_AS_JSON BODY
An event stream is read until it has been quiet for two seconds after its first ID.
"""

import json
import socket
import ssl
import sys
from http.client import HTTPConnection

address, ca, method, path, headers, body = sys.argv[1:]
connection = HTTPConnection(address)
tls = ssl.create_default_context(cadata=ca)
connection.sock = tls.wrap_socket(
    socket.create_connection((address, 443)), server_hostname="remit-authority.remit-system.svc"
)
assert connection.sock.version() == "TLSv1.3"
connection.request(method, path, body or None, {"Content-Type": "application/json"} | json.loads(headers))
response = connection.getresponse()
print(response.status, end=" ")
if response.getheader("Content-Type") == "text/event-stream":
    print(response.readline().decode(), end="")
    connection.sock.settimeout(2)
try:
    for line in response:
        print(line.decode(), end="")
except TimeoutError:
    pass
