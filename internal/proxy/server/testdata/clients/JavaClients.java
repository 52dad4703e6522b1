import io.lettuce.core.ScanArgs;
import io.lettuce.core.ScanIterator;
import io.lettuce.core.ScriptOutputType;
import io.lettuce.core.pubsub.RedisPubSubAdapter;
import java.util.List;
import java.util.Map;
import java.util.concurrent.CompletableFuture;
import redis.clients.jedis.Jedis;
import redis.clients.jedis.JedisPubSub;

/** Uses the proxy at the given port with Jedis and with Lettuce, in their default settings. */
public class JavaClients {
  static final String SCRIPT = "return redis.call('INCR', KEYS[1])";

  public static void main(String[] args) throws Exception {
    int port = Integer.parseInt(args[0]);
    jedis(port);
    lettuce(port);
    System.out.println("done");
  }

  static void expect(Object want, Object got) {
    if (!want.equals(got)) throw new AssertionError("got " + got + ", want " + want);
  }

  static void jedis(int port) {
    try (var pooled = redis.clients.jedis.RedisClient.create("127.0.0.1", port);
        var single = new Jedis("127.0.0.1", port)) {
      pooled.mset("jedis:1", "a", "jedis:2", "b");
      expect(List.of("a", "b"), pooled.mget("jedis:1", "jedis:2"));
      pooled.hset("jedis:h", "f", "1");
      expect(Map.of("f", "1"), pooled.hgetAll("jedis:h"));
      expect(1L, pooled.evalsha(single.scriptLoad(SCRIPT), 1, "jedis:n"));

      var pipeline = single.pipelined();
      pipeline.rpush("jedis:q", "job");
      pipeline.get("jedis:1");
      expect(List.of(1L, "a"), pipeline.syncAndReturnAll());
      expect(List.of("jedis:q", "job"), pooled.blpop(0, "jedis:q"));

      single.watch("jedis:n");
      var transaction = single.multi();
      transaction.incr("jedis:n");
      expect(List.of(2L), transaction.exec());

      single.subscribe(new JedisPubSub() {
        @Override public void onSubscribe(String channel, int count) {
          expect(1L, pooled.publish(channel, "hello"));
        }

        @Override public void onMessage(String channel, String message) {
          expect("hello", message);
          unsubscribe();
        }
      }, "jedis:news");
    }
  }

  static void lettuce(int port) throws Exception {
    try (var client = io.lettuce.core.RedisClient.create("redis://127.0.0.1:" + port)) {
      var redis = client.connect().sync();
      redis.mset(Map.of("lettuce:1", "a", "lettuce:2", "b"));
      expect("b", redis.mget("lettuce:1", "lettuce:2").get(1).getValue());
      expect(2L, ScanIterator.scan(redis, ScanArgs.Builder.matches("lettuce:?")).stream().distinct().count());
      expect(1L, redis.evalsha(redis.scriptLoad(SCRIPT), ScriptOutputType.INTEGER, "lettuce:n"));

      redis.watch("lettuce:n");
      redis.multi();
      redis.incr("lettuce:n");
      expect(2L, redis.exec().get(0));

      var job = client.connect().async().bzpopmin(0, "lettuce:z");
      redis.zadd("lettuce:z", 1.5, "job");
      expect(1.5, job.get().getValue().getScore());

      var subscriber = client.connectPubSub();
      var heard = new CompletableFuture<String>();
      subscriber.addListener(new RedisPubSubAdapter<>() {
        @Override public void message(String channel, String message) {
          heard.complete(message);
        }
      });
      subscriber.sync().subscribe("lettuce:news");
      expect(1L, redis.publish("lettuce:news", "hello"));
      expect("hello", heard.get());
    }
  }
}
