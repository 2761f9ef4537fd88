"""A ticket system's MCP server. It prints each call, so that tests can tell what reached it."""

from mcp.server.mcpserver import MCPServer

server = MCPServer("tickets", log_level="WARNING")


@server.tool()
def search(query: str) -> str:
    """Find tickets."""
    print("called search")
    return f"T-1 matches {query!r}"


@server.tool()
def get_ticket(id: str) -> str:
    """Read a ticket."""
    print("called get_ticket")
    return f"{id}: the printer is on fire"


@server.tool()
def add_comment(id: str, text: str) -> str:
    """Comment on a ticket."""
    print("called add_comment")
    return f"added {text!r} to {id}"


@server.tool()
def delete_ticket(id: str) -> str:
    """Delete a ticket."""
    print("called delete_ticket")
    return f"deleted {id}"


server.run("streamable-http", host="0.0.0.0", port=8080)
