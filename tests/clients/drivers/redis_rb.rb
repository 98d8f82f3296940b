require "json"
require "redis"

def distinct(&read)
  Array.new(Integer(ENV["READS"]), &read).uniq
end

Encoding.default_external = Encoding::UTF_8
client = Redis.new(port: Integer(ENV["PORT"]), password: ENV["PASSWORD"].empty? ? nil : ENV["PASSWORD"])
seen = {}

client.set("greeting", "héllo")
client.hset("user", "name", "Ada", "role", "admin")
client.set("{bank}:a", 100)
seen[:strings] = distinct { client.get("greeting") }
seen[:hashes] = distinct { client.hgetall("user") }
seen[:mget] = client.mget("greeting", "absent", "{bank}:a")

replies = client.pipelined do |pipeline|
  2.times do
    pipeline.incr("visits")
    pipeline.get("visits")
  end
end
seen[:pipeline] = replies.values_at(1, 3)

seen[:transaction] = client.watch("{bank}:a") do
  amount = Integer(client.get("{bank}:a")) - 70
  client.multi do |transaction|
    transaction.decrby("{bank}:a", amount)
    transaction.incrby("{bank}:b", amount)
  end
end
seen[:after_transaction] = client.get("{bank}:a")

deposit = client.script(:load, "return redis.call('INCRBY', KEYS[1], ARGV[1])")
seen[:script] = client.evalsha(deposit, keys: ["{bank}:a"], argv: [5])
seen[:after_script] = client.get("{bank}:a")

seen[:popped] = client.blpop("jobs").last
seen[:after_pop] = client.get("greeting")

# The same connection subscribes, unsubscribes and then reads again.
client.subscribe("news") do |on|
  on.message do |_channel, message|
    seen[:message] = message
    client.unsubscribe
  end
end
seen[:after_message] = client.get("greeting")

puts JSON.generate(seen)
