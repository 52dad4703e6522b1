import com.fasterxml.jackson.databind.ObjectMapper;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.UUID;
import java.util.concurrent.Future;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.clients.producer.RecordMetadata;
import org.apache.kafka.common.serialization.ByteArraySerializer;

/** Reports a made-up shop's key accesses to Foreshard, as JSON: Produce BROKERS FLEET. */
public class Produce {
    public static void main(String[] args) throws Exception {
        if (args.length != 2) {
            System.err.println("give the brokers and the fleet, such as: localhost:9092 default");
            System.exit(1);
        }
        String topic = "foreshard." + args[1] + ".raw";
        var json = new ObjectMapper();
        var results = new ArrayList<Future<RecordMetadata>>();

        // The client is idempotent by default, so a retry does not count twice.
        Map<String, Object> settings = Map.of("bootstrap.servers", args[0], "linger.ms", 50);
        try (var producer = new KafkaProducer<>(settings, new ByteArraySerializer(), new ByteArraySerializer())) {
            // Each request reads a user, and writes that user's cart. One record holds the whole request.
            for (int n = 0; n < 500; n++) {
                long time = System.currentTimeMillis();
                String request = UUID.randomUUID().toString();
                var events = List.of(
                        Map.of("time", time, "request", request, "key", "user:" + n % 10),
                        Map.of("time", time, "request", request, "key", "cart:" + n % 10, "op", "write", "size", 120));
                var result = producer.send(new ProducerRecord<>(topic, json.writeValueAsBytes(events)));
                if (result.isDone()) {
                    result.get(); // fails at once if there is no such topic
                }
                results.add(result);
            }
        }
        for (var result : results) {
            result.get();
        }
        System.out.println("Sent " + 2 * results.size() + " events.");
    }
}
