-- This goes before a script, on its first line. It pins each key outside the declared keys' hash tag before the
-- script touches it. Guard fills in the words that begin with a dollar sign.
local redis = redis
do
  local real, try, layouts, route, safe = redis, redis.pcall, {$LAYOUTS}, KEYS[1], {}
  for i = 1, #KEYS do safe[KEYS[i]] = true end

  local function tag(key) return key:match('^[^{]*{([^}]+)}') end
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
    if not route then return {err = '$KEYLESS'} end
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
    local failure = not (route and (tag(key) or key) == (tag(route) or route)) and pin(key)
    safe[key] = not failure
    return failure
  end

  local function checkPatterns(args)
    for i = 3, #args do
      local option, fixed = tostring(args[i - 1]):lower(), tostring(args[i]):match('^([^*]*)%*')
      if fixed and (option == 'by' or option == 'get') and not (route and tag(fixed) == (tag(route) or route)) then return pin() end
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
