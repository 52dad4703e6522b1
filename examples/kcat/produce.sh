#!/bin/sh
# Reports a thousand reads of one key to Foreshard: produce.sh BROKERS FLEET
echo "{\"time\": $(date +%s), \"key\": \"user:1\", \"count\": 1000}" | kcat -P -b "${1:?give the brokers}" -t "foreshard.${2:?give the fleet}.raw"
