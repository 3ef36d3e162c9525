"""The authenticated TCP channel, which carries requests to agents and blocks from them."""
