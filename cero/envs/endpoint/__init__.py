"""An HTTP server that speaks OpenAI's API to users' agents. It knows no tokenizer and no model."""
