package deploy

import (
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/compose-spec/compose-go/v2/loader"
	"github.com/compose-spec/compose-go/v2/types"

	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

// stopTimeout is how long a stage may take to stop, as in internal/stage/service.go.
const stopTimeout = 25 * time.Second

func loadCompose(t *testing.T, env map[string]string) (*types.Project, error) {
	return loader.LoadWithContext(t.Context(), types.ConfigDetails{
		WorkingDir: must.Get(os.Getwd()), ConfigFiles: []types.ConfigFile{{Filename: "compose.yaml"}}, Environment: env,
	})
}

func isStage(s types.ServiceConfig) bool { return s.Build != nil && s.Build.Target == "foreshard" }

// mounted returns the file here that a service sees at a path, or "".
func mounted(s types.ServiceConfig, path string) string {
	for _, v := range s.Volumes {
		if rest, within := strings.CutPrefix(path+"/", v.Target+"/"); within && v.Type == types.VolumeTypeBind {
			if _, err := os.Stat(filepath.Join(v.Source, rest)); err == nil {
				return filepath.Join(v.Source, rest)
			}
		}
	}
	return ""
}

func TestComposeIsSafeToStart(t *testing.T) {
	t.Parallel()
	if _, err := loadCompose(t, map[string]string{}); err == nil || !strings.Contains(err.Error(), "new-secrets") {
		t.Errorf("without secrets it should say how to make them: %v", err)
	}
	secrets := newSecrets()
	project := must.Get(loadCompose(t, maps.Clone(secrets)))
	for name, s := range project.Services {
		for _, port := range s.Ports {
			if port.HostIP != "127.0.0.1" {
				t.Errorf("%s publishes port %s beyond loopback", name, port.Published)
			}
			if listens := fmt.Sprint("=0.0.0.0:", port.Target); s.Build != nil && !strings.Contains(strings.Join(s.Command, " "), listens) {
				t.Errorf("%s publishes port %d, and does not listen there", name, port.Target)
			}
		}
		for variable, value := range s.Environment {
			if regexp.MustCompile(`(TOKEN|PASSWORD|SECRET)$`).MatchString(variable) && !slices.Contains(slices.Collect(maps.Values(secrets)), *value) {
				t.Errorf("%s of %s is written in the file", variable, name)
			}
		}
		for _, v := range s.Volumes {
			if v.Type == types.VolumeTypeBind && (mounted(s, v.Target) == "" || !v.ReadOnly) {
				t.Errorf("%s mounts %s, which should exist and be read-only", name, v.Source)
			}
		}
		if s.Build != nil && filepath.Join(s.Build.Context, s.Build.Dockerfile) != must.Get(filepath.Abs("Dockerfile")) {
			t.Errorf("%s is built from %s in %s", name, s.Build.Dockerfile, s.Build.Context)
		}
		if isStage(s) && (s.StopGracePeriod == nil || time.Duration(*s.StopGracePeriod) <= stopTimeout) {
			t.Errorf("%s would be killed while it stops", name)
		}
	}
	for name, dir := range map[string]string{
		"kafka": *project.Services["kafka"].Environment["KAFKA_LOG_DIRS"], "redis-a": "/data", "redis-b": "/data", "redis-c": "/data",
	} {
		if !slices.ContainsFunc(project.Services[name].Volumes, func(v types.ServiceVolumeConfig) bool { return v.Source == name && v.Target == dir }) {
			t.Errorf("%s does not keep %s in a volume of its own", name, dir)
		}
	}
	if *project.Services["analyzer"].Environment["FORESHARD_INTERVAL"] != *project.Services["planner"].Environment["FORESHARD_INTERVAL"] {
		t.Error("the analyzer and the planner disagree on the interval")
	}
}

func containerOf(s types.ServiceConfig, program ...string) container {
	c := container{host: s.Name, command: slices.Concat(program, s.Command), env: map[string]string{}}
	for name, value := range s.Environment {
		c.env[name] = *value
	}
	return c
}

// startKafka does what the entrypoint of Apache's image does: it turns the variables into settings and formats the
// storage.
func (m *machine) startKafka(s types.ServiceConfig) {
	m.Helper()
	libs := testenv.Fetched(m, "kafka/libs")
	if _, version, _ := strings.Cut(s.Image, ":"); len(must.Get(filepath.Glob(filepath.Join(libs, "kafka-server-"+version+".jar")))) == 0 {
		m.Errorf("%s is not the release that the tests run", s.Image)
	}
	java := []string{testenv.Program(m, "java"), "-Xmx768m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn", "-cp", libs + "/*"}
	c, none, settings := containerOf(s), m.TempDir(), m.TempDir()
	c.env["KAFKA_LOG_DIRS"] = m.TempDir()
	c.command = slices.Concat(java, []string{
		"kafka.docker.KafkaDockerWrapper", "setup", "--default-configs-dir", none, "--mounted-configs-dir", none, "--final-configs-dir", settings,
	})
	if status := m.start(c).Wait(); status != 0 {
		m.Fatalf("setting Kafka up: exit status %d", status)
	}
	c.command = slices.Concat(java, []string{"kafka.Kafka", filepath.Join(settings, "server.properties")})
	m.start(c)
	check := s.HealthCheck.Test
	broker := kafka.Config{Brokers: []string{m.localize(s.Name, check[len(check)-1])}}
	client := must.Get(broker.Client())
	defer client.Close()
	testenv.Eventually(m, func() error { return broker.Ping(m.Context(), client) })
}

// startCompose runs all the services but Grafana, with their waits changed, and returns those that use Foreshard's
// image.
func startCompose(t *testing.T, env map[string]string) (*machine, *prometheus, map[string]*testenv.Process) {
	project := must.Get(loadCompose(t, env))
	m := newMachine(t, project.ServiceNames()...)
	monitor := m.startPrometheus(project.Services["prometheus"])
	for _, s := range project.Services {
		if strings.HasPrefix(s.Image, "redis:") {
			m.addrs[s.Name+":6379"] = testenv.Redis(t, s.Command[1:]...).Addr
		}
	}
	m.startKafka(project.Services["kafka"])

	stages := map[string]*testenv.Process{}
	for name, s := range project.Services {
		if isStage(s) {
			c := containerOf(s, entrypoint(t, s.Build.Target))
			m.checkVariables(c)
			maps.Copy(c.env, map[string]string{
				"FORESHARD_INTERVAL": "1s", "FORESHARD_POLL_INTERVAL": "250ms", "FORESHARD_SHADOW": "1s", "FORESHARD_GRACE": "1s",
				"FORESHARD_FREEZE_TIMEOUT": "20s", "FORESHARD_FENCE_WAIT": "10s", // a busy machine must not abort a move
			})
			stages[name] = m.start(c)
		}
	}
	for name, target := range monitor.targets {
		m.await(stages[name], "http://"+target+"/ready")
	}
	if len(monitor.targets) != len(stages) {
		t.Errorf("Prometheus scrapes %d of the %d stages", len(monitor.targets), len(stages))
	}
	load := project.Services["loadgen"]
	stages["loadgen"] = m.start(containerOf(load, entrypoint(t, load.Build.Target)))
	return m, monitor, stages
}

func TestComposeRunsAsProcesses(t *testing.T) {
	t.Parallel()
	env := newSecrets()
	env["FORESHARD_MODE"] = "approve" // so that the test knows of every move
	m, monitor, stages := startCompose(t, env)
	operate := func(command string) { m.operate(monitor.targets["planner"], env["FORESHARD_OPERATE_TOKEN"], command) }
	m.checkTokens(monitor.targets["planner"], monitor.targets["ingest"])
	monitor.await(`sum(foreshard_planner_node_accesses_per_second) > 0`)
	monitor.await(`foreshard_proxy_command_seconds_count{moves="none"} > 0`)

	before := monitor.await(`foreshard_fleet_node_slots{node="b"}`)
	operate("move --slots 0-16383 --to b --wait")
	operate("node set b requests=10")
	for _, truth := range []string{
		`foreshard_fleet_node_slots{node="b"} == 16384`,
		fmt.Sprint(`foreshard_fleet_moved_slots_total == `, 16384-before),
		`foreshard_fleet_moves_total{outcome="moved"} == 2 and on () sum(foreshard_fleet_moves_total) == 2`,
		`foreshard_fleet_move_seconds_count == 2 and foreshard_fleet_move_seconds_sum >= 2`, // each is shadowed for a second
		`foreshard_fleet_move_bytes_sum > 0 <= on () foreshard_migrator_copied_bytes_total`,
		`foreshard_migrator_freeze_seconds_count >= 2`,
		`foreshard_proxy_command_seconds_count{moves="running"} > 0`,
		`foreshard_planner_imbalance_ratio > 1.5`,
		`foreshard_planner_node_time_to_capacity_seconds{node="b"} < 60`,
		`foreshard_planner_plans_total{status="proposed"} > 0`,
		`sum(foreshard_proxy_failures_total) == 0`,
	} {
		monitor.await(truth)
	}

	// Some metrics exist only once a plan has been measured, or while the whole fleet is too small.
	operate("node set a requests=10")
	operate("node set c requests=10")
	monitor.await(`sum(foreshard_planner_node_resource_limit{resource="requests"}) == 30`)
	m.approveProposal(monitor.targets["planner"], env["FORESHARD_OPERATE_TOKEN"])
	monitor.await(`foreshard_planner_last_plan_imbalance_ratio{figure="measured", resource="requests"} >= 1 < 2.9`) // it was 3
	monitor.await(`foreshard_planner_capacity_nodes_needed{period="day", balancing="with"} > 3 and on () foreshard_planner_time_to_capacity_seconds < 60`)

	t.Run("promtool accepts the metrics", func(t *testing.T) {
		for name, target := range monitor.targets {
			check := exec.Command(testenv.Fetched(t, "prometheus/bin/promtool"), "check", "metrics")
			check.Stdin = strings.NewReader(must.Get(get("http://" + target + "/metrics")))
			if output, err := check.CombinedOutput(); err != nil {
				t.Errorf("%s: %v\n%s", name, err, output)
			}
		}
	})
	t.Run("the manual lists the metrics", monitor.checkManual)
	t.Run("every panel has data", monitor.checkDashboard)
	t.Run("every alert has its series", monitor.checkAlerts)

	m.stop(stages["migrator"])
	monitor.await(`ALERTS{alertname="ForeshardProcessDown", fleet="default", stage="migrator"}`)
	delete(stages, "migrator")
	must.Get(exec.Command(testenv.Program(t, "redis-cli"), "-u", "redis://"+m.addr("redis-a", 6379), "shutdown").Output())
	monitor.await(`ALERTS{alertname="ForeshardNodeDown", fleet="default", node="a"}`)
	m.stop(slices.Collect(maps.Values(stages))...)
}
