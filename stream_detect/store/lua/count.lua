-- Count one batch of reports from one partition and store the next offset, or change nothing. This is step 2.
-- monitor/counts/ledger.py follows the same rules for files.

local settings, partition, start, finish, rows, rejected, history, size, tag = unpack(ARGV, 1, 9)
local replacing, denominators, run_lengths, run_entries, oldest_period = unpack(ARGV, 10, 14)
local refused = settings_error(settings)
if refused then
  return refused
elseif (redis.call('HGET', key('offsets'), partition) or '0') ~= start then
  return {'stale'}
elseif not numbering_holds(size, tag) then
  return {'renumbered'}
end

-- A row holds the hash of a report's id, its ID_RECORD, its report day, the period of its `date`, and the number of the
-- previous row with the same id, or 0 if there is none.
local ID_BYTES, RECORD_BYTES, ROW_BYTES, ROW, ENTRY = 12, 24, 48, ID_RECORD .. 'i4i4I4', '<I4i4i4i1'
local ENTRY_BYTES = 13
local LONG_JUMP_DAYS = 56 -- store/ledger/jumps.py has the same number.
-- An entry of a denominator has this added to its series source. The denominator also follows the stored ID_RECORD.
local DENOMINATOR_MARK = 2 ^ 31
local pack, read, sub, min = struct.pack, struct.unpack, string.sub, math.min

-- Look up what was counted earlier under each id.
local ids, remembered, row_count = {}, {}, #rows / ROW_BYTES
for row = 1, row_count do
  ids[row] = sub(rows, (row - 1) * ROW_BYTES + 1, (row - 1) * ROW_BYTES + ID_BYTES)
end
for from = 1, row_count, MOST_ARGUMENTS do
  local found = redis.call('HMGET', key('ids'), unpack(ids, from, min(from + MOST_ARGUMENTS - 1, row_count)))
  for index = 1, #found do
    remembered[from + index - 1] = found[index]
  end
end

local sealed, horizon = hash_number(META, 'sealed', 0), hash_number(META, 'horizon', 0)
local progress = redis.call('HGET', key('progress'), partition) or '0 0 0'
local confirmed, latest, reports = string.match(progress, '(%d+) (%d+) (%d+)')
confirmed, latest, reports = tonumber(confirmed), tonumber(latest), tonumber(reports)

local new_ids, id_items, entries, delays, too_old = {}, 0, {}, {}, {'too_old'}
local counted, duplicate, late = 0, 0, 0
-- By id, this says whether the last repeat in this batch was dropped although its content differs.
local differs, any_differed = {}, redis.call('EXISTS', key('differing_ids')) == 1

local function append(lists, bucket, packed)
  local list = lists[bucket]
  if not list then
    list = {size = 0}
    lists[bucket] = list
  end
  list.size = list.size + 1
  list[list.size] = packed
end

-- Add cases to a bucket, or take them out again if `sign` is -1. A negative count stands for a missing one.
local function add_entry(lists, bucket, series_source, period, count, sign)
  if count < 0 then
    append(lists, bucket, pack(ENTRY, series_source, period, 0, sign))
  else
    append(lists, bucket, pack(ENTRY, series_source, period, sign * count, 0))
  end
end

-- Move the partition's progress for a new report. It takes two in a row, so one mistyped date moves nothing.
local function note_new_report(day, own_bucket)
  if day > confirmed and latest > confirmed then
    confirmed = min(day, latest)
  elseif own_bucket > sealed and latest > 0 and confirmed - LONG_JUMP_DAYS > math.max(day, latest) then
    -- Two reports for open periods lie far behind, so it was stray dates that moved the progress.
    confirmed = min(day, latest)
  end
  latest = day
end

-- Count one row. This function has all the rules.
local function count_row(row)
  local at = (row - 1) * ROW_BYTES + ID_BYTES + 1
  local high, low, series_source, period, own_bucket, count, day, dated, same_id_row = read(ROW, rows, at)
  local earlier, bucket, remember = remembered[same_id_row > 0 and same_id_row or row], own_bucket, false
  local old_high, old_low, old_series_source, old_period, old_bucket, old_count
  -- `denominators` has a number for each row. It is empty if no row has one.
  local denominator, old_denominator = denominators == '' and 0 or read('<i4', denominators, row * 4 - 3), 0
  if earlier then
    old_high, old_low, old_series_source, old_period, old_bucket, old_count = read(ID_RECORD, earlier)
    bucket = math.max(bucket, old_bucket)
    if #earlier > RECORD_BYTES then
      old_denominator = read('<i4', earlier, RECORD_BYTES + 1)
    end
  end

  local same_revision = high == old_high and low == old_low
  local same_content = series_source == old_series_source and period == old_period and count == old_count
    and denominator == old_denominator
  -- `replacing` has a byte for each row, which is 1 if it came with the header to replace. It is empty if none did.
  local replaces = same_revision and replacing ~= '' and string.byte(replacing, row) == 1

  if earlier and not replaces and (high < old_high or (high == old_high and low <= old_low)) then
    -- This revision, or a later one, has been counted.
    duplicate = duplicate + 1
    if same_revision and not same_content then
      differs[ids[row]], any_differed = true, true
    end
  elseif earlier and same_content then
    -- The report may replace the earlier one, but it changes no count.
    duplicate, remember = duplicate + 1, true
  elseif not earlier and (period <= horizon or dated <= horizon) then
    -- Ids of this age have been forgotten, so the report may have been counted before.
    too_old[#too_old + 1] = row - 1
  else
    counted, remember = counted + 1, true
    if bucket <= sealed then
      -- The report is late, and goes into the first open bucket.
      bucket, late = sealed + 1, late + 1
    end
    add_entry(entries, bucket, series_source, period, count, 1)
    if denominator > 0 then
      add_entry(entries, bucket, series_source + DENOMINATOR_MARK, period, denominator, 1)
    end
    if earlier then
      -- The report is a correction, so the value that it replaces is taken out.
      add_entry(entries, bucket, old_series_source, old_period, old_count, -1)
      if old_denominator > 0 then
        add_entry(entries, bucket, old_series_source + DENOMINATOR_MARK, old_period, old_denominator, -1)
      end
    else
      if dated < period and bucket == period and count > 0 then
        add_entry(delays, bucket, series_source, dated, count, 1)
      end
      note_new_report(day, own_bucket)
      reports = reports + 1
    end
  end

  if remember then
    earlier = bucket == own_bucket and sub(rows, at, at + RECORD_BYTES - 1)
      or pack(ID_RECORD, high, low, series_source, period, bucket, count)
    if denominator > 0 then
      earlier = earlier .. pack('<i4', denominator)
    end
    new_ids[id_items + 1], new_ids[id_items + 2], id_items = ids[row], earlier, id_items + 2
    if any_differed then
      differs[ids[row]] = false
    end
  end
  remembered[row] = earlier
end

-- Count the rows of a run from `first` up to the first known id, and return how many they are. This is a shortcut with
-- the same result as `count_row`. counts.py says what a run is, and has packed an entry for each row in `run_entries`.
local function count_run(first)
  local length = read('<I4', run_lengths, first * 4 - 3)
  if length == 0 or remembered[first] then
    return 0
  end
  local _, _, _, _, bucket, _, day = read(ROW, rows, (first - 1) * ROW_BYTES + ID_BYTES + 1)
  if bucket <= sealed then
    return 0
  end
  local row = first
  while row < first + length and not remembered[row] do
    local at = (row - 1) * ROW_BYTES + ID_BYTES
    local id, record = ids[row], sub(rows, at + 1, at + RECORD_BYTES)
    new_ids[id_items + 1], new_ids[id_items + 2], id_items = id, record, id_items + 2
    if any_differed then
      differs[id] = false
    end
    remembered[row], row = record, row + 1
  end
  append(entries, bucket, sub(run_entries, (first - 1) * ENTRY_BYTES + 1, (row - 1) * ENTRY_BYTES))
  length = row - first
  for _ = 1, min(length, 2) do -- More reports of the same day would change nothing.
    note_new_report(day, bucket)
  end
  counted, reports = counted + length, reports + length
  return length
end

local row, none_too_old = 1, tonumber(oldest_period) > horizon
while row <= row_count do
  local done = none_too_old and count_run(row) or 0
  if done == 0 then
    count_row(row)
  end
  row = row + math.max(done, 1)
end

-- The worker publishes these as rejected, and then sends the batch again without them.
if #too_old > 1 then
  return too_old
end

-- All checks have passed. Nothing was written before this line.
record_change()
redis.call('HSET', key('offsets'), partition, finish)
redis.call('HSET', key('progress'), partition, string.format('%d %d %d', confirmed, latest, reports))
if id_items > 0 then
  call_with_all('HSET', key('ids'), new_ids)
end
for bucket, list in pairs(entries) do
  redis.call('RPUSH', key('page:' .. bucket), table.concat(list))
  redis.call('ZADD', key('pages'), bucket, bucket)
end
for bucket, list in pairs(delays) do
  redis.call('RPUSH', key('delays:' .. bucket), table.concat(list))
end
for id, dropped in pairs(differs) do
  redis.call(dropped and 'SADD' or 'SREM', key('differing_ids'), id)
end
if counted > 0 and history == '{}' then
  redis.call('HSET', META, 'live', 1)
end
for condition, through in pairs(cjson.decode(history)) do
  raise_to(key('history'), condition, through)
  if late > 0 then
    redis.call('SADD', key('backfills'), (sealed + 1) .. ' ' .. condition)
    redis.call('HINCRBY', META, 'history_version', 1)
  end
end
local names = {'counted', 'duplicate', 'rejected', 'late'}
local totals = {counted, duplicate, tonumber(rejected), late}
for index, name in ipairs(names) do
  redis.call('HINCRBY', key('totals'), name, string.format('%d', totals[index]))
end
return {'counted', unpack(totals)}
