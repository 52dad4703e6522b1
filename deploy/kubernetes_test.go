package deploy

import (
	"fmt"
	"maps"
	"net/url"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	corev1 "k8s.io/api/core/v1"

	"github.com/foreshard/foreshard/internal/redis/cluster/clustertest"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

func TestKubernetes(t *testing.T) {
	t.Parallel()
	for overlay, stages := range map[string]string{"ring": "analyzer ingest migrator planner proxy", "cluster": "analyzer ingest migrator planner"} {
		built := map[string]manifests{}
		for component, kind := range map[string]string{"none": "Deployment", "cronjob": "CronJob", "keda": "ScaledJob"} {
			m := kustomize(t, overlay, component)
			built[component] = m
			t.Run(overlay+" with "+component, func(t *testing.T) {
				if got := strings.Join(slices.Sorted(maps.Keys(m.pods)), " "); got != stages || !slices.Contains(m.kinds, kind) {
					t.Fatalf("it runs %s, with %s", got, m.kinds)
				}
				m.checkReferences(t)
				for stage, pod := range m.pods {
					t.Run(stage, func(t *testing.T) { checkPod(t, pod) })
				}
			})
		}
		for _, component := range []string{"cronjob", "keda"} {
			want := *new(built["none"].pods["migrator"]).DeepCopy()
			want.Spec.RestartPolicy, want.Spec.Containers[0].Args = corev1.RestartPolicyNever, append(want.Spec.Containers[0].Args, "--until-idle")
			byName := cmpopts.SortSlices(func(a, b corev1.EnvVar) bool { return a.Name < b.Name })
			if diff := cmp.Diff(want, built[component].pods["migrator"], byName); diff != "" {
				t.Errorf("-the Deployment's pod +that of %s\n%s", component, diff)
			}
		}
		t.Run(overlay+" runs as processes", func(t *testing.T) {
			t.Parallel()
			built["keda"].run(t, overlay, built["none"])
		})
	}
}

func (m manifests) checkReferences(t *testing.T) {
	for owner, labels := range m.selectors {
		if stages := m.selected(labels); len(stages) != 1 || !strings.HasSuffix(owner, "-"+stages[0]) {
			t.Fatalf("%s selects the pods of %q", owner, stages)
		}
	}
	for name, service := range m.services {
		for _, port := range service.Spec.Ports {
			if portNamed(m.pods[m.selected(service.Spec.Selector)[0]], port.TargetPort.StrVal) == 0 {
				t.Errorf("Service %s leads to port %s, which its pods lack", name, port.TargetPort.String())
			}
		}
	}
	for stage, pod := range m.pods {
		if name := pod.Spec.Volumes[0].ConfigMap.Name; m.settings[name].Name == "" {
			t.Errorf("the %s mounts ConfigMap %s, and there is none", stage, name)
		}
	}
}

func checkPod(t *testing.T, pod corev1.PodTemplateSpec) {
	c := pod.Spec.Containers[0]
	is := func(want bool, setting *bool) bool { return setting != nil && *setting == want }
	stopping := stopTimeout
	if c.Lifecycle != nil {
		stopping += time.Duration(c.Lifecycle.PreStop.Sleep.Seconds) * time.Second
	}
	for what, holds := range map[string]bool{
		"have one container, of the overlay's image": len(pod.Spec.Containers) == 1 && strings.HasPrefix(c.Image, "registry.example.com/foreshard:"),
		"meet the restricted Pod Security Standard": is(true, pod.Spec.SecurityContext.RunAsNonRoot) && is(false, c.SecurityContext.AllowPrivilegeEscalation) &&
			pod.Spec.SecurityContext.SeccompProfile.Type == corev1.SeccompProfileTypeRuntimeDefault && slices.Contains(c.SecurityContext.Capabilities.Drop, "ALL"),
		"have a read-only root, no API token and no Service's variables": is(true, c.SecurityContext.ReadOnlyRootFilesystem) &&
			is(false, pod.Spec.AutomountServiceAccountToken) && is(false, pod.Spec.EnableServiceLinks),
		"request CPU, and memory within its limit": !c.Resources.Requests.Cpu().IsZero() && !c.Resources.Requests.Memory().IsZero() &&
			c.Resources.Requests.Memory().Cmp(*c.Resources.Limits.Memory()) <= 0,
		"have the time to stop":        time.Duration(*pod.Spec.TerminationGracePeriodSeconds)*time.Second > stopping,
		"have all three probes":        c.StartupProbe != nil && c.LivenessProbe != nil && c.ReadinessProbe != nil,
		"be scraped at its HTTP port":  pod.Annotations["prometheus.io/scrape"] == "true" && pod.Annotations["prometheus.io/port"] == fmt.Sprint(portNamed(pod, "http")),
		"mount the volume that it has": c.VolumeMounts[0].Name == pod.Spec.Volumes[0].Name,
	} {
		if !holds {
			t.Errorf("it should %s", what)
		}
	}
	for _, port := range c.Ports {
		if !slices.ContainsFunc(c.Args, func(arg string) bool { return strings.HasSuffix(arg, fmt.Sprint("=:", port.ContainerPort)) }) {
			t.Errorf("it does not listen on port %d", port.ContainerPort)
		}
	}
}

// containerOf does what the kubelet would, given the Secret.
func (m manifests) containerOf(on *machine, stage string, secret map[string]string) container {
	pod := m.pods[stage].Spec
	spec := pod.Containers[0]
	c := container{host: stage, command: append([]string{entrypoint(on.T, "foreshard")}, spec.Args...), env: map[string]string{}}
	for _, variable := range spec.Env {
		switch from := variable.ValueFrom; {
		case from == nil:
			c.env[variable.Name] = variable.Value
		case from.ResourceFieldRef != nil && from.ResourceFieldRef.Resource == "limits.memory":
			c.env[variable.Name] = fmt.Sprint(spec.Resources.Limits.Memory().Value())
		case from.SecretKeyRef.Name == "foreshard" && (secret[from.SecretKeyRef.Key] != "" || from.SecretKeyRef.Optional != nil):
			c.env[variable.Name] = secret[from.SecretKeyRef.Key]
		default:
			on.Fatalf("the %s cannot start without %s", stage, variable.Name)
		}
	}
	for name, content := range m.settings[pod.Volumes[0].ConfigMap.Name].Data {
		if path.Join(spec.VolumeMounts[0].MountPath, name) == c.env["FORESHARD_CONFIG"] {
			c.env["FORESHARD_CONFIG"] = on.file(name, on.localize(stage, content))
		}
	}
	on.checkVariables(c)
	return c
}

func (m manifests) awaitProbes(on *machine, stage string, process *testenv.Process) {
	pod := m.pods[stage]
	c := pod.Spec.Containers[0]
	for _, probe := range []*corev1.Probe{c.StartupProbe, c.LivenessProbe, c.ReadinessProbe} {
		on.await(process, "http://"+on.addr(stage, portNamed(pod, probe.HTTPGet.Port.StrVal))+probe.HTTPGet.Path)
	}
}

// run does the work of the kubelet and of KEDA, with nodes that ask for a password. After the job it starts the
// plain migrator.
func (m manifests) run(t *testing.T, overlay string, plain manifests) {
	on, secret := newMachine(t, slices.Collect(maps.Keys(m.pods))...), newSecrets()
	const password = "of-the-nodes"
	secret["FORESHARD_REDIS_PASSWORD"] = password
	node := func(int) string { return testenv.Redis(t, "--requirepass", password).Addr }
	if overlay == "cluster" {
		cluster := clustertest.Start(t, testenv.Redis, clustertest.Options{Password: password})
		node = func(i int) string { return cluster.Servers[i].Addr }
	}
	for i := range 3 {
		on.addrs[fmt.Sprintf("redis-%d.redis.redis.svc:6379", i)] = node(i)
	}
	on.addrs["kafka.kafka.svc:9092"] = testenv.EmbeddedKafka(t)
	httpOf := func(stage string) string { return on.addr(stage, portNamed(m.pods[stage], "http")) }

	running := map[string]*testenv.Process{}
	for stage, pod := range m.pods {
		if pod.Spec.RestartPolicy != corev1.RestartPolicyNever {
			running[stage] = on.start(m.containerOf(on, stage, secret))
		}
	}
	for stage, process := range running {
		m.awaitProbes(on, stage, process)
	}
	on.checkTokens(httpOf("planner"), httpOf("ingest"))
	operate := func(command string) { on.operate(httpOf("planner"), secret["FORESHARD_OPERATE_TOKEN"], command) }
	awaitMetric := func(url, name, value string) {
		t.Helper()
		testenv.Eventually(t, func() error {
			if metrics := must.Get(get(url)); !regexp.MustCompile(`(?m)^` + name + `\{.*\} ` + value + `$`).MatchString(metrics) {
				return fmt.Errorf("%s is not %s in:\n%s", name, value, metrics)
			}
			return nil
		})
	}
	awaitMetric("http://"+httpOf("planner")+"/metrics", "foreshard_planner_active", "1")

	scaler, service := m.triggers[0].Metadata, m.services["foreshard-planner"]
	asked := must.Get(url.Parse(scaler.URL))
	if asked.Host != fmt.Sprintf("%s.%s.svc:%d", service.Name, namespace, service.Spec.Ports[0].Port) {
		t.Fatalf("KEDA asks %s, which is not the planner's Service", asked)
	}
	asked.Host = httpOf("planner")
	awaitPending := func(moves string) {
		t.Helper()
		awaitMetric(asked.String(), scaler.ValueLocation, moves)
	}
	awaitPending("0")
	target := map[string]string{"ring": "b", "cluster": on.addrs["redis-1.redis.redis.svc:6379"]}[overlay]
	operate("move --slots 0-20 --to " + target)
	awaitPending("[1-9]")
	// A job would end at once, so KEDA must not start one after another.
	operate("pause")
	awaitPending("0")
	operate("resume")
	awaitPending("[1-9]")

	job := m.containerOf(on, "migrator", secret)
	maps.Copy(job.env, map[string]string{"FORESHARD_SHADOW": "0s", "FORESHARD_GRACE": "0s", "FORESHARD_FREEZE_TIMEOUT": "20s"})
	if status := on.start(job).Wait(); status != 0 {
		t.Errorf("the job ended with status %d", status)
	}
	awaitPending("0")
	awaitMetric(asked.String(), "foreshard_fleet_move_seconds_count", "[1-9]")

	running["migrator"] = on.start(plain.containerOf(on, "migrator", secret))
	plain.awaitProbes(on, "migrator", running["migrator"])
	on.stop(slices.Collect(maps.Values(running))...)
}
