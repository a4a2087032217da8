"""How large a table may become when it is unpacked. The formats check these, since a small file can fill the memory."""

MAX_UNPACKED = 256 * 2**20
MAX_CELLS = 25_000_000
