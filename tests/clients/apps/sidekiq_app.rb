# The work of jobs.py, for Sidekiq. Run as a script, it is the producer.
require "json"
require "sidekiq"

Redis.silence_deprecations = true

class Bill
  include Sidekiq::Worker

  def perform(order)
    Sidekiq.redis do |store|
      store.hincrby("runs", order, 1)
      prices = Array.new(10) { Integer(store.get("price")) }
      store.rpush("total:#{order}", order * prices.min)
    end
  end
end

unless Sidekiq.server?
  store = Redis.new
  totals = (0...Integer(ENV["JOBS"])).each_slice(5).flat_map do |orders|
    store.set("price", 100 + orders.first)
    orders.each { |order| Bill.perform_async(order) }
    orders.map { |order| Integer(store.blpop("total:#{order}").last) }
  end
  puts JSON.generate(totals)
end
