-- This goes before a script, on its first line. It pins each key outside the declared keys' hash tag before the
-- script touches it. Guard fills in the words that begin with a dollar sign.
local redis = redis
do
  local real, try, layouts, route, safe = redis, redis.pcall, {$LAYOUTS}, KEYS[1], {}
  for i = 1, #KEYS do safe[KEYS[i]] = true end

  local hashing, rules = ARGV[#ARGV], nil
  if hashing and hashing:sub(1, #'$HASHING') == '$HASHING' then ARGV[#ARGV] = nil else hashing = nil end

  -- Keys with the same tag share a slot. The second result says that every key that begins with this one has its tag.
  local function tag(key)
    if not hashing then
      local found = key:match('^[^{]*{([^}]+)}')
      return found or key, found
    end
    rules = rules or cjson.decode(hashing:sub(#'$HASHING' + 1))
    local open = rules.tag[1] and key:find(string.char(rules.tag[1]), 1, true)
    local close = open and key:find(string.char(rules.tag[2]), open + 1, true)
    local found = close and close > open + 1 and key:sub(open + 1, close - 1)
    local decided = found
    for i = 1, #rules.prefixes, 2 do
      local prefix, group = rules.prefixes[i], rules.prefixes[i + 1]
      if key:sub(1, #prefix) == prefix then
        if group ~= '' then return group, true end
        return '$HASHING' .. prefix .. (found or key), found
      end
      decided = decided and prefix:sub(1, #key) ~= key
    end
    return found or key, decided
  end

  local function staysInSlot(start)
    local found, decided = tag(start)
    return route and decided and found == tag(route)
  end

  local function failed(reply) return type(reply) == 'table' and reply.err and reply end
  local function weight(field) return math.ceil(#field / 128) end

  -- A key that has gone needs no pin until it is used again. Those by which scripts are routed need not exist.
  local function dropUnused()
    local left = 1
    for _, field in ipairs(real.call('HKEYS', '$TOKENS')) do
      local key = field:match('^$PIN(.*)')
      if key and (safe[key] or try('EXISTS', key) ~= 0 or real.call('HGET', '$TOKENS', field):find('$ROUTE$')) then
        left = left + weight(field)
      elseif key then
        real.call('HDEL', '$TOKENS', field)
      end
    end
    real.call('HSET', '$TOKENS', '$COUNT', left)
    return left
  end

  -- Each of these returns an error, or nothing if the command may run.
  local function record(field, cause)
    try('HDEL', '$TOKENS', '$NONE')
    if field ~= '$ALL' then
      local count = try('HINCRBY', '$TOKENS', '$COUNT', weight(field))
      if failed(count) then return count end
      if #field > 1024 or count > $MAX and dropUnused() > $MAX * 3 / 4 then field = '$ALL' end
    end
    return failed(try('HSET', '$TOKENS', field, cause))
  end

  -- Without a key it pins the whole node.
  local function pin(key)
    if not route or KEYS[2] == '$GUESSED' then return {err = '$KEYLESS'} end
    local field = key and '$PIN' .. key or '$ALL'
    local pins = try('HMGET', '$TOKENS', '$ALL', '$PIN' .. route, field)
    if pins.err then return pins end
    if pins[1] then return end
    local routed = pins[2] and pins[2]:find('$ROUTE$')
    local failure = not routed and record('$PIN' .. route, '$CAUSE$ROUTE') or not pins[3] and record(field, '$CAUSE')
    local readOnly = failure and failure.err:find('read-only scripts', 1, true)
    if readOnly or failure and failure.err:find('^NOREPLICAS') then
      -- The script cannot write either, and a key that is not there needs no pin.
      return not (key and try('EXISTS', key) == 0) and (readOnly and {err = '$READONLY'} or failure)
    end
    return failure
  end

  local function checkKey(key)
    if type(key) == 'number' then key = ('%.17g'):format(key) end
    if safe[key] or type(key) ~= 'string' then return end
    local failure = not (route and tag(key) == tag(route)) and pin(key)
    safe[key] = not failure
    return failure
  end

  local function checkPatterns(args)
    for i = 3, #args do
      local option, fixed = tostring(args[i - 1]):lower(), tostring(args[i]):match('^([^*]*)%*')
      if fixed and (option == 'by' or option == 'get') and not staysInSlot(fixed) then return pin() end
    end
  end

  -- A command that looks through a node's keys would miss the other nodes', and find a move's copies.
  local function checkWhole(lower, args)
    local pattern, whole = lower == 'keys' and args[1], ({$WHOLE})[lower]
    for i = 2, lower == 'scan' and #args - 1 or 0, 2 do
      if tostring(args[i]):lower() == 'match' then pattern = args[i + 1] end
    end
    for _, prefix in ipairs({$WIDE}) do whole = whole or lower:sub(1, #prefix) == prefix and lower:sub(1, #'$KEYED') ~= '$KEYED' end
    if whole and not (pattern and staysInSlot(tostring(pattern):match('^[^*?[\\]*'))) then
      return {err = route and 'ERR ' .. lower .. '$ONENODE' or '$KEYLESS'}
    end
  end

  local function run(name, ...)
    local layout, failure = layouts[name], nil
    if layout == 1 then
      failure = checkKey((...))
    elseif layout ~= 0 and type(name) == 'string' then
      local keys, lower = layout == 2 and {...} or try('COMMAND', 'GETKEYS', name, ...), name:lower()
      -- Other errors say that the command has no keys, or is wrong and will fail by itself.
      if keys.err and not (keys.err:find('Invalid') or keys.err:find(' args') or keys.err:find(' arguments')) then return keys end
      if lower == 'json.mget' then keys = {...} keys[#keys] = nil end
      failure = (not keys[1] or lower:find('.', 1, true)) and checkWhole(lower, {...})
      for i = 1, #keys do failure = failure or checkKey(keys[i]) end
      if lower == 'sort' or lower == 'sort_ro' then failure = failure or checkPatterns({name, ...}) end
      if lower == 'bitfield' and keys[1] and not failure then
        -- If every write overflows, BITFIELD pads its key and tells neither watchers nor replicas.
        local before, reply, after = try('STRLEN', keys[1]), try(name, ...), try('STRLEN', keys[1])
        if type(after) == 'number' and after ~= before then try('SETRANGE', keys[1], after - 1, try('GETRANGE', keys[1], -1, -1)) end
        return reply
      end
    end
    if name == nil then return try() end
    return failure or try(name, ...)
  end

  local function call(...)
    local reply = run(...)
    if not failed(reply) then return reply end
    -- The server writes the line that raised an error into it, which would be this one and not the caller's.
    local line = tonumber(select(2, pcall(error, '', 3)):match(':(%d+):'))
    error(setmetatable(reply, {__newindex = function(t, k, v) rawset(t, k, k == 'line' and line or v) end}))
  end

  if $UNSEEN and route then
    local failure = pin()
    if failure then return failure end
  end
  redis = setmetatable({call = call, pcall = run}, {__index = real, __newindex = real})
end
