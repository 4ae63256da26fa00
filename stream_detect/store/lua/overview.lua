-- Read, at one instant, all that the watermark, the metrics and `status` need.

local function hash(name)
  local result, flat = {}, redis.call('HGETALL', key(name))
  for index = 1, #flat, 2 do
    result[flat[index]] = flat[index + 1]
  end
  return result
end

local workers, outbox = {}, {}
for _, worker in ipairs(redis.call('ZRANGEBYSCORE', key('leases'), milliseconds(), '+inf')) do
  workers[worker] = redis.call('HGET', key('duties'), worker) or '{}'
end
for shard = 0, shard_count() - 1 do
  outbox[tostring(shard)] = redis.call('XLEN', key('outbox:' .. shard))
end
return cjson.encode({
  meta = hash('meta'),
  offsets = hash('offsets'),
  progress = hash('progress'),
  totals = hash('totals'),
  closes = hash('closes'),
  workers = workers,
  outbox = outbox,
  ids = redis.call('HLEN', key('ids')),
  differing = redis.call('SCARD', key('differing_ids')),
  accounts = redis.call('LLEN', key('accounts')),
})
