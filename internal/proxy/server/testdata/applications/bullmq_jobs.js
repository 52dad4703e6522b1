// Sends a batch of jobs for each line of input, while the batch before it is being worked off.
const assert = require("node:assert");
const readline = require("node:readline");
const { setTimeout } = require("node:timers/promises");
const { FlowProducer, Queue, QueueEvents, Worker } = require("bullmq");

async function until(condition) {
  while (!condition()) await setTimeout(20);
}

async function main() {
  const options = { connection: { host: "127.0.0.1", port: Number(process.env.PORT) } };
  const done = [];
  const announced = [];
  const work = async (job) => {
    done.push(job.data.n);
    return job.data.n;
  };
  const queue = new Queue("jobs", options);
  const flows = new FlowProducer(options);
  const events = new QueueEvents("jobs", { ...options, lastEventId: "0" });
  const all = [queue, flows, events, new Worker("jobs", work, options), new Worker("parts", work, options)];
  all.forEach((part) => part.on("error", assert.ifError));
  events.on("completed", ({ returnvalue }) => announced.push(returnvalue));

  let sent = 0;
  for await (const _ of readline.createInterface({ input: process.stdin })) {
    await queue.add("plain", { n: sent });
    await queue.addBulk([{ name: "delayed", data: { n: sent + 1 }, opts: { delay: 20 } }]);
    const children = [{ name: "child", queueName: "parts", data: { n: sent + 3 } }];
    await flows.add({ name: "parent", queueName: "jobs", data: { n: sent + 2 }, children });
    await until(() => done.length >= sent);
    sent += 4;
    console.log("sent");
  }
  await until(() => announced.length >= (sent * 3) / 4);
  assert.deepStrictEqual(done.toSorted((a, b) => a - b), [...Array(sent).keys()]);
  assert.strictEqual(await queue.getCompletedCount(), announced.length);
  assert.strictEqual(await queue.getWorkersCount(), 1);
  await Promise.all(all.map((part) => part.close()));
  console.log(`${sent} in, ${done.length} out`);
}

main();
