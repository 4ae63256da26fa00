-- Goes before every script. KEYS[1] is the prefix of all keys.
-- Lua cannot roll back, so each script makes all of its checks before its first write.

local function key(name)
  return KEYS[1] .. name
end

local META = key('meta')

-- The error that keeps a worker with other settings from writing, or nil. Commands that have no settings pass ''.
local function refusal(settings)
  local current = redis.call('HGET', META, 'settings')
  if not current then
    return redis.error_reply('NOSTATE the monitor is not in this database')
  elseif settings ~= '' and settings ~= current then
    return redis.error_reply('SETTINGS another worker has changed the settings')
  end
end

-- Claims are taken by claim.lua. A later claim, or an older snapshot of the database, ends them.
local function holds(claim, token)
  return redis.call('HGET', key('claims'), claim) == token
end

-- Whether the first `size` accounts are those that a worker has the numbers of. number.lua sets the marks.
local function numbering_holds(size, mark)
  return size == '0' or redis.call('HGET', key('account_marks'), size) == mark
end

-- Lets an export see that the state moved under it.
local function changed()
  redis.call('HINCRBY', META, 'changes', 1)
end

local function milliseconds()
  local time = redis.call('TIME')
  return time[1] * 1000 + math.floor(time[2] / 1000)
end

local function number_in(hash, field, default)
  return tonumber(redis.call('HGET', hash, field)) or default
end

local function raise_to(hash, field, value)
  if value > number_in(hash, field, -math.huge) then
    redis.call('HSET', hash, field, value)
  end
end

-- What is remembered of an id: its revision (high and low half), account, period, page and count (-1: missing).
local REMEMBERED = '<I4I4I4i4i4i4'

