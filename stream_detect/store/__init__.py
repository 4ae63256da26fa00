"""Everything that is kept in Redis: the keys, the Lua scripts that write them, and the code that reads them.

Read `database` first, then `ledger/counts` with `lua/count.lua`, which is where a report is counted. `commits`
stores the result of closing a period. Some keys have older names than the code, which docs/storage.md translates.
"""
