-- Count one batch of one partition and store its next offset, or change nothing.
-- monitor/ledger.py follows the same rules for files.

local settings, partition, start, finish, rows = unpack(ARGV, 1, 5)
local rejected, max_accounts, history = tonumber(ARGV[6]), tonumber(ARGV[7]), cjson.decode(ARGV[8])
local FIRST_NAME = 9 -- the accounts that the rows refer to are the remaining arguments

local refused = refusal(settings)
if refused then
  return refused
elseif (redis.call('HGET', key('offsets'), partition) or '0') ~= start then
  return {'stale'}
end

local ID_BYTES, ROW_BYTES, ROW, ENTRY = 12, 40, '<I4I4I4i4i4i4i4', '<I4i4i4i1'
local CHUNK = 4000 -- `unpack` fails near 8,000 items
local pack, read, sub, max, min = struct.pack, struct.unpack, string.sub, math.max, math.min

local function fetch(hash, fields, first)
  local values, size = {}, 0
  for from = first, #fields, CHUNK do
    local found = redis.call('HMGET', hash, unpack(fields, from, min(from + CHUNK - 1, #fields)))
    for index = 1, #found do
      values[size + index] = found[index]
    end
    size = size + #found
  end
  return values
end

local function write(command, name, items)
  for from = 1, #items, CHUNK do
    redis.call(command, key(name), unpack(items, from, min(from + CHUNK - 1, #items)))
  end
end

local ids = {}
for row = 1, #rows / ROW_BYTES do
  ids[row] = sub(rows, (row - 1) * ROW_BYTES + 1, (row - 1) * ROW_BYTES + ID_BYTES)
end
local remembered, accounts = fetch(key('ids'), ids, 1), fetch(key('account_numbers'), ARGV, FIRST_NAME)
local sealed, horizon = number_in(META, 'sealed', 0), number_in(META, 'horizon', 0)
local account_count = redis.call('LLEN', key('accounts'))
local confirmed, latest, reports = string.match(redis.call('HGET', key('progress'), partition) or '0 0 0', '(%d+) (%d+) (%d+)')
confirmed, latest, reports = tonumber(confirmed), tonumber(latest), tonumber(reports)

local new_names, new_numbers, new_ids, in_batch, entries, turned_away = {}, {}, {}, {}, {}, {'turned_away'}
local counted, duplicate, late, cases, delayed, id_items = 0, 0, 0, 0, 0, 0

local function open_account(index)
  if account_count < max_accounts then
    local name = ARGV[FIRST_NAME + index - 1]
    new_names[#new_names + 1] = name
    new_numbers[#new_numbers + 1] = name
    new_numbers[#new_numbers + 1] = account_count
    accounts[index], account_count = account_count, account_count + 1
    return accounts[index]
  end
end

local function enter(page, account, period, count, sign)
  local list = entries[page]
  if not list then
    list = {}
    entries[page] = list
  end
  if count < 0 then
    list[#list + 1] = pack(ENTRY, account, period, 0, sign)
  else
    list[#list + 1] = pack(ENTRY, account, period, sign * count, 0)
  end
end

for row = 1, #ids do
  local id = ids[row]
  local high, low, index, period, page, day, count = read(ROW, rows, (row - 1) * ROW_BYTES + ID_BYTES + 1)
  local account = tonumber(accounts[index])
  local earlier = in_batch[id] or remembered[row]
  local old_high, old_low, old_account, old_period, old_page, old_count
  local remember = false
  if earlier then
    old_high, old_low, old_account, old_period, old_page, old_count = read(REMEMBERED, earlier)
    page = max(page, old_page)
  end

  if earlier and (high < old_high or (high == old_high and low <= old_low)) then
    duplicate = duplicate + 1
  elseif earlier and account == old_account and period == old_period and count == old_count then
    duplicate, remember = duplicate + 1, true
  elseif not earlier and period <= horizon then
    turned_away[#turned_away + 1] = {row - 1, 'too_old'}
  else
    account = account or open_account(index)
    if not account then
      turned_away[#turned_away + 1] = {row - 1, 'too_many_series'}
    else
      counted, remember = counted + 1, true
      if page <= sealed then
        page, late = sealed + 1, late + 1
      end
      enter(page, account, period, count, 1)
      if earlier then
        enter(page, old_account, old_period, old_count, -1)
      else
        -- It takes two new reports in a row to move a partition's progress, so one mistyped date cannot.
        if day > confirmed and latest > confirmed then
          confirmed = min(day, latest)
        end
        latest, reports = day, reports + 1
        if count > 0 then
          cases = cases + count
          if page > period then
            delayed = delayed + count
          end
        end
      end
    end
  end

  if remember then
    local record = pack(REMEMBERED, high, low, account, period, page, count)
    in_batch[id], new_ids[id_items + 1], new_ids[id_items + 2], id_items = record, id, record, id_items + 2
  end
end

-- The worker publishes these as rejected, and then sends the batch again without them.
if #turned_away > 1 then
  return turned_away
end

changed()
redis.call('HSET', key('offsets'), partition, finish)
redis.call('HSET', key('progress'), partition, string.format('%d %d %d', confirmed, latest, reports))
write('RPUSH', 'accounts', new_names)
write('HSET', 'account_numbers', new_numbers)
write('HSET', 'ids', new_ids)
for page, list in pairs(entries) do
  redis.call('RPUSH', key('page:' .. page), table.concat(list))
  redis.call('ZADD', key('pages'), page, page)
end
for _, mark in ipairs(history) do
  local index, condition, through = unpack(mark)
  if accounts[index] then
    raise_to(key('history'), condition, through)
  end
end
local names = {'counted', 'duplicate', 'rejected', 'late', 'cases', 'delayed_cases'}
local totals = {counted, duplicate, rejected, late, cases, delayed}
for index, name in ipairs(names) do
  redis.call('HINCRBY', key('totals'), name, string.format('%d', totals[index]))
end
return {'counted', unpack(totals)}
