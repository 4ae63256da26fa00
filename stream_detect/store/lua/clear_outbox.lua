-- Remove the entries in ARGV[2] onwards from a shard's outbox. This ends step 7.

local outbox = key('outbox:' .. ARGV[1])
if redis.call('EXISTS', META) == 1 then
  record_change()
  redis.call('XDEL', outbox, unpack(ARGV, 2))
end
