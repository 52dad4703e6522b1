# The settings of every stage, by their flags' names. Passwords and tokens go in the Secret.
fleet: default
brokers: [kafka.kafka.svc:9092]
log-format: json
mode: approve

# These only create the fleet. Each address must stay one server's: not a Service that balances several.
node:
  - a=redis-0.redis.redis.svc:6379
  - b=redis-1.redis.redis.svc:6379
  - c=redis-2.redis.redis.svc:6379
