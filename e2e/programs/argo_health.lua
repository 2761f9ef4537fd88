-- Runs a health check as Argo CD does: on Lua 5.1, given `obj`, and without the string, math and io libraries.
--
--   lua argo_health.lua SCRIPT OBJECT_AS_A_LUA_TABLE
local check = assert(loadstring(arg[1]))
local obj = assert(loadstring("return " .. arg[2]))()
getmetatable("").__index = nil
setfenv(check, {obj = obj, ipairs = ipairs, pairs = pairs, tostring = tostring, type = type, table = table})
local health = check()
io.write(health.status, ": ", health.message or "")
