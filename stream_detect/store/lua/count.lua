-- Count one batch of one partition and store its next offset, or change nothing.
-- monitor/ledger.py follows the same rules for files.

local settings, partition, start, finish, rows, rejected, history, size, mark = unpack(ARGV, 1, 9)
local refused = refusal(settings)
if refused then
  return refused
elseif (redis.call('HGET', key('offsets'), partition) or '0') ~= start then
  return {'stale'}
elseif not numbering_holds(size, mark) then
  return {'renumbered'}
end

-- A row is an id, what is to be remembered of it, its report day, the period of its `date`, and the last row before it
-- with that id (0: none).
local ID_BYTES, RECORD_BYTES, ROW_BYTES, ROW, ENTRY = 12, 24, 48, REMEMBERED .. 'i4i4I4', '<I4i4i4i1'
local CHUNK = 4000 -- `unpack` fails near 8,000 items
local pack, read, sub, min = struct.pack, struct.unpack, string.sub, math.min

local ids, remembered, row_count = {}, {}, #rows / ROW_BYTES
for row = 1, row_count do
  ids[row] = sub(rows, (row - 1) * ROW_BYTES + 1, (row - 1) * ROW_BYTES + ID_BYTES)
end
for from = 1, row_count, CHUNK do
  local found = redis.call('HMGET', key('ids'), unpack(ids, from, min(from + CHUNK - 1, row_count)))
  for index = 1, #found do
    remembered[from + index - 1] = found[index]
  end
end

local sealed, horizon = number_in(META, 'sealed', 0), number_in(META, 'horizon', 0)
local progress = redis.call('HGET', key('progress'), partition) or '0 0 0'
local confirmed, latest, reports = string.match(progress, '(%d+) (%d+) (%d+)')
confirmed, latest, reports = tonumber(confirmed), tonumber(latest), tonumber(reports)

local new_ids, id_items, entries, delays, too_old = {}, 0, {}, {}, {'too_old'}
local counted, duplicate, late = 0, 0, 0

local function enter(lists, page, account, period, count, sign)
  local list = lists[page]
  if not list then
    list = {size = 0}
    lists[page] = list
  end
  list.size = list.size + 1
  if count < 0 then
    list[list.size] = pack(ENTRY, account, period, 0, sign)
  else
    list[list.size] = pack(ENTRY, account, period, sign * count, 0)
  end
end

for row = 1, row_count do
  local at = (row - 1) * ROW_BYTES + ID_BYTES + 1
  local high, low, account, period, own_page, count, day, dated, twin = read(ROW, rows, at)
  local earlier, page, remember = remembered[twin > 0 and twin or row], own_page, false
  local old_high, old_low, old_account, old_period, old_page, old_count
  if earlier then
    old_high, old_low, old_account, old_period, old_page, old_count = read(REMEMBERED, earlier)
    page = math.max(page, old_page)
  end

  if earlier and (high < old_high or (high == old_high and low <= old_low)) then
    duplicate = duplicate + 1
  elseif earlier and account == old_account and period == old_period and count == old_count then
    duplicate, remember = duplicate + 1, true
  elseif not earlier and (period <= horizon or dated <= horizon) then
    too_old[#too_old + 1] = row - 1
  else
    counted, remember = counted + 1, true
    if page <= sealed then
      page, late = sealed + 1, late + 1
    end
    enter(entries, page, account, period, count, 1)
    if earlier then
      enter(entries, page, old_account, old_period, old_count, -1)
    else
      if dated < period and page == period and count > 0 then
        enter(delays, page, account, dated, count, 1)
      end
      -- It takes two new reports in a row to move a partition's progress, so one mistyped date cannot.
      if day > confirmed and latest > confirmed then
        confirmed = min(day, latest)
      end
      latest, reports = day, reports + 1
    end
  end

  if remember then
    earlier = page == own_page and sub(rows, at, at + RECORD_BYTES - 1)
      or pack(REMEMBERED, high, low, account, period, page, count)
    new_ids[id_items + 1], new_ids[id_items + 2], id_items = ids[row], earlier, id_items + 2
  end
  remembered[row] = earlier
end

-- The worker publishes these as rejected, and then sends the batch again without them.
if #too_old > 1 then
  return too_old
end

changed()
redis.call('HSET', key('offsets'), partition, finish)
redis.call('HSET', key('progress'), partition, string.format('%d %d %d', confirmed, latest, reports))
for from = 1, id_items, CHUNK do
  redis.call('HSET', key('ids'), unpack(new_ids, from, min(from + CHUNK - 1, id_items)))
end
for page, list in pairs(entries) do
  redis.call('RPUSH', key('page:' .. page), table.concat(list))
  redis.call('ZADD', key('pages'), page, page)
end
for page, list in pairs(delays) do
  redis.call('RPUSH', key('delays:' .. page), table.concat(list))
end
if counted > 0 and history == '{}' then
  redis.call('HSET', META, 'live', 1)
end
for condition, through in pairs(cjson.decode(history)) do
  raise_to(key('history'), condition, through)
  if late > 0 then
    redis.call('SADD', key('backfills'), (sealed + 1) .. ' ' .. condition)
  end
end
local names = {'counted', 'duplicate', 'rejected', 'late'}
local totals = {counted, duplicate, tonumber(rejected), late}
for index, name in ipairs(names) do
  redis.call('HINCRBY', key('totals'), name, string.format('%d', totals[index]))
end
return {'counted', unpack(totals)}
