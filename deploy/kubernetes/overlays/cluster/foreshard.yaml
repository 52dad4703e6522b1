# The settings of every stage, by their flags' names. Passwords and tokens go in the Secret.
fleet: default
brokers: [kafka.kafka.svc:9092]
log-format: json
mode: approve

# Any of the cluster's servers. The stages must also reach the addresses that all the others announce.
cluster: [redis-0.redis.redis.svc:6379, redis-1.redis.redis.svc:6379]
