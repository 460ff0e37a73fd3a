"""Messages, their rendering into tokens, and the parsing of tool calls."""
