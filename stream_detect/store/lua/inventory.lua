-- Notice when Redis has lost single keys, as it does when it evicts them. This file follows prelude.lua in every script.
-- The set `inventory` names the keys that should exist. Each script that changes the monitor first checks the keys
-- that it has used so far, and at its end brings the set up to date. So only a script may delete one of these keys.

local INVENTORY = KEYS[1] .. 'inventory'
local SINGLE_KEYS = {
  'offsets', 'progress', 'totals', 'accounts', 'account_numbers', 'ids', 'pages', 'closed_by_clock', 'folded',
  'folded_delays', 'history', 'backfills', 'closes', 'episodes', 'past_episodes', 'editions', 'rankings', 'sources',
}
-- `state` is left out, because detectors without one warm up again from the counts.
local NUMBERED_KEYS = {'page', 'delays', 'outbox', 'open_episodes', 'mutes', 'verdicts', 'early'}

local watched, used, missing, changed = {forwarding = true}, {}, {}, false
for _, names in ipairs({SINGLE_KEYS, NUMBERED_KEYS}) do
  for _, name in ipairs(names) do
    watched[name] = true
  end
end

local function exists(name)
  return redis.call('EXISTS', KEYS[1] .. name) == 1
end

-- Return the full name of a key, and check at its first use that it has not been lost.
local function key(name)
  if not used[name] and watched[string.match(name, '^[^:]*')] then
    used[name] = true
    if not exists(name) and redis.call('SISMEMBER', INVENTORY, name) == 1 then
      missing[#missing + 1] = name
    end
  end
  return KEYS[1] .. name
end

-- Include every key in the check, and not only those that the script uses.
local function check_every_key()
  for _, names in ipairs({SINGLE_KEYS, redis.call('SMEMBERS', INVENTORY)}) do
    for _, name in ipairs(names) do
      key(name)
    end
  end
end

-- Return the names of some lost keys as one text, or nil.
local function lost_keys()
  local format, recorded, has_inventory = unpack(redis.call('HMGET', META, 'format', 'lost', 'inventory'))
  if not format then
    for _, name in ipairs(SINGLE_KEYS) do
      if exists(name) and not exists('importing') then
        return 'meta'
      end
    end
  elseif recorded then
    return recorded
  elseif has_inventory and not exists('inventory') then
    return 'inventory'
  elseif #missing > 0 then
    table.sort(missing)
    return table.concat(missing, ', ', 1, math.min(#missing, 5)) .. (#missing > 5 and ' and more' or '')
  end
end

-- Call this before the first write. It ends the script if keys are lost. Otherwise it counts a change, so that an
-- export can tell that the state changed while it was being read.
local function record_change()
  local lost = lost_keys()
  if lost then
    error({lost = lost})
  end
  changed = true
  redis.call('HINCRBY', META, 'changes', 1)
end

local function update_inventory()
  if #missing > 0 then
    -- The script may have made the key anew, which would hide the loss.
    redis.call('HSET', META, 'lost', lost_keys())
  end
  redis.call('SADD', INVENTORY, 'meta')
  redis.call('HSET', META, 'inventory', 1)
  for name in pairs(used) do
    -- An empty outbox stays in Redis, but an export leaves it out.
    local holds_data = exists(name) and (not string.find(name, '^outbox:') or redis.call('XLEN', KEYS[1] .. name) > 0)
    redis.call(holds_data and 'SADD' or 'SREM', INVENTORY, name)
  end
end

-- Run the body of a script, and return its reply.
local function run(body)
  local done, reply = pcall(body)
  if not done then
    if type(reply) == 'table' and reply.lost then
      return redis.error_reply('LOSTKEYS ' .. reply.lost)
    end
    return redis.error_reply(type(reply) == 'table' and reply.err or tostring(reply))
  end
  -- Workers of format 1 delete keys without keeping the inventory.
  if changed and hash_number(META, 'format', 0) >= 2 then
    update_inventory()
  end
  return reply
end

