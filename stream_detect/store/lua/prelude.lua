-- This file and inventory.lua are put before every script. docs/storage.md explains the names of the keys.
-- KEYS[1] is the prefix of all keys.
-- Lua cannot roll back, so each script makes all of its checks before its first write.

local META = KEYS[1] .. 'meta'

-- Return the error that keeps a worker with other settings from writing, or nil. A caller without settings passes ''.
local function settings_error(settings)
  local current = redis.call('HGET', META, 'settings')
  if not current then
    return redis.error_reply('NOSTATE the monitor is not in this database')
  elseif settings ~= '' and settings ~= current then
    return redis.error_reply('SETTINGS another worker has changed the settings')
  end
end

-- Return whether a token from claim.lua is still valid. A later claim ends it, and so does a restored snapshot.
local function holds_claim(claim, token)
  return redis.call('HGET', KEYS[1] .. 'claims', claim) == token
end

-- Return whether the first `size` series sources still have the numbers that a worker remembers.
-- number_series_sources.lua stores the tags.
local function numbering_holds(size, tag)
  return size == '0' or redis.call('HGET', KEYS[1] .. 'account_marks', size) == tag
end

local function milliseconds()
  local time = redis.call('TIME')
  return time[1] * 1000 + math.floor(time[2] / 1000)
end

-- Return whether every worker with a live lease has this value in a field of its assignment.
local function all_workers_want(field, wanted)
  for _, worker in ipairs(redis.call('ZRANGEBYSCORE', KEYS[1] .. 'leases', milliseconds(), '+inf')) do
    if cjson.decode(redis.call('HGET', KEYS[1] .. 'duties', worker) or '{}')[field] ~= wanted then
      return false
    end
  end
  return true
end

local function hash_number(hash, field, default)
  return tonumber(redis.call('HGET', hash, field)) or default
end

-- Return the number of shards. `Sharding` in store/shards.py has the same default.
local function shard_count()
  return cjson.decode(redis.call('HGET', META, 'sharding') or '{}').count or 4
end

-- Return the least and the greatest of the shards' last closed periods.
local function closed_periods()
  local least, greatest = math.huge, 0
  for shard = 0, shard_count() - 1 do
    local period = cjson.decode(redis.call('HGET', KEYS[1] .. 'closes', shard) or '{}').period or 0
    least, greatest = math.min(least, period), math.max(greatest, period)
  end
  return least, greatest
end

local function raise_to(hash, field, value)
  if value > hash_number(hash, field, -math.huge) then
    redis.call('HSET', hash, field, value)
  end
end

local MOST_ARGUMENTS = 4000 -- `unpack` fails near 8,000 items. The number is even, so no pair is split.

-- Run a command such as HSET or HDEL on one key, with as many calls as the list of its arguments needs.
local function call_with_all(command, full_key, items)
  for from = 1, #items, MOST_ARGUMENTS do
    redis.call(command, full_key, unpack(items, from, math.min(from + MOST_ARGUMENTS - 1, #items)))
  end
end

-- This is stored for each report id: the high and low halves of its revision, its series source, its period, its bucket
-- and its count, which is -1 if it is missing.
local ID_RECORD = '<I4I4I4i4i4i4'

