"""Validates an OpenAPI document, and then answers against it. It prints each fault, and exits with 1 if there is one.

Standard input is JSON: {"document": ..., "answers": [[METHOD, PATH_TEMPLATE, STATUS, BODY], ...]}.
"""

import json
import sys

from jsonschema import Draft202012Validator  # type: ignore[import-untyped]
from openapi_spec_validator import OpenAPIV31SpecValidator

given = json.load(sys.stdin)
document = given["document"]
faults = [str(error) for error in OpenAPIV31SpecValidator(document).iter_errors()]
for method, path, status, body in given["answers"]:
    schema = document["paths"][path][method]["responses"][str(status)]["content"]["application/json"]["schema"]
    validator = Draft202012Validator(schema | {"components": document["components"]})
    faults += [f"{method} {path}: {error.message}" for error in validator.iter_errors(body)]
    if validator.is_valid(7):
        faults.append(f"{method} {path}: its schema takes anything")
sys.exit("\n".join(faults) or None)
