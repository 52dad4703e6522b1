package deploy

import (
	"errors"
	"io/fs"
	"maps"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	strictjson "sigs.k8s.io/json"
	"sigs.k8s.io/kustomize/api/krusty"
	"sigs.k8s.io/kustomize/kyaml/filesys"

	"github.com/foreshard/foreshard/internal/test/must"
)

// A scaledJob has the fields of KEDA's ScaledJob and of its metrics-api scaler that are used here, as
// apis/keda/v1alpha1 and pkg/scalers name them. KEDA's own types would bring most of Kubernetes with them.
type scaledJob struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata"`
	Spec              struct {
		JobTargetRef               batchv1.JobSpec `json:"jobTargetRef"`
		PollingInterval            int32           `json:"pollingInterval"`
		MaxReplicaCount            int32           `json:"maxReplicaCount"`
		SuccessfulJobsHistoryLimit int32           `json:"successfulJobsHistoryLimit"`
		FailedJobsHistoryLimit     int32           `json:"failedJobsHistoryLimit"`
		Rollout                    struct {
			Strategy string `json:"strategy"`
		} `json:"rollout"`
		Triggers []trigger `json:"triggers"`
	} `json:"spec"`
}

type trigger struct {
	Type     string `json:"type"`
	Metadata struct {
		URL           string `json:"url"`
		Format        string `json:"format"`
		ValueLocation string `json:"valueLocation"`
		TargetValue   string `json:"targetValue"`
	} `json:"metadata"`
}

// manifests are what an overlay builds.
type manifests struct {
	kinds []string
	// pods are by stage, and the others by name.
	pods      map[string]corev1.PodTemplateSpec
	selectors map[string]map[string]string
	services  map[string]corev1.Service
	settings  map[string]corev1.ConfigMap
	triggers  []trigger
}

const namespace = "elsewhere"

func decode[T any](t *testing.T, data []byte) (object T) {
	t.Helper()
	strict, err := strictjson.UnmarshalStrict(data, &object)
	if err := errors.Join(append(strict, err)...); err != nil {
		t.Fatalf("%v in %s", err, data)
	}
	return object
}

// edited returns the manifests' files after an operator has chosen a namespace and a component.
func edited(t *testing.T, component string) filesys.FileSystem {
	files := filesys.MakeFsInMemory()
	edit := strings.NewReplacer("\nnamespace: foreshard", "\nnamespace: "+namespace, "# components: [../../components/"+component+"]", "components: [../../components/"+component+"]")
	if err := filepath.WalkDir("kubernetes", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		return files.WriteFile(path.Join("/", name), []byte(edit.Replace(read(name))))
	}); err != nil {
		t.Fatal(err)
	}
	return files
}

// kustomize must not be called by two tests at once: the library keeps its schemas in globals.
func kustomize(t *testing.T, overlay, component string) manifests {
	built, err := krusty.MakeKustomizer(krusty.MakeDefaultOptions()).Run(edited(t, component), "/kubernetes/overlays/"+overlay)
	if err != nil {
		t.Fatal(err)
	}
	m := manifests{
		pods: map[string]corev1.PodTemplateSpec{}, selectors: map[string]map[string]string{},
		services: map[string]corev1.Service{}, settings: map[string]corev1.ConfigMap{},
	}
	runs := func(pod corev1.PodTemplateSpec) {
		stage := pod.Spec.Containers[0].Args[0]
		if _, twice := m.pods[stage]; twice {
			t.Errorf("two resources run the %s", stage)
		}
		m.pods[stage] = pod
	}
	for _, resource := range built.Resources() {
		data, name := must.Get(resource.MarshalJSON()), resource.GetName()
		m.kinds = append(m.kinds, resource.GetKind())
		if resource.GetNamespace() != namespace {
			t.Errorf("%s is in namespace %q", name, resource.GetNamespace())
		}
		switch kind := resource.GetApiVersion() + " " + resource.GetKind(); kind {
		case "apps/v1 Deployment":
			spec := decode[appsv1.Deployment](t, data).Spec
			runs(spec.Template)
			m.selectors[kind+" "+name] = spec.Selector.MatchLabels
		case "batch/v1 CronJob":
			runs(decode[batchv1.CronJob](t, data).Spec.JobTemplate.Spec.Template)
		case "keda.sh/v1alpha1 ScaledJob":
			spec := decode[scaledJob](t, data).Spec
			runs(spec.JobTargetRef.Template)
			m.triggers = spec.Triggers
		case "v1 Service":
			m.services[name] = decode[corev1.Service](t, data)
			m.selectors[kind+" "+name] = m.services[name].Spec.Selector
		case "policy/v1 PodDisruptionBudget":
			m.selectors[kind+" "+name] = decode[policyv1.PodDisruptionBudget](t, data).Spec.Selector.MatchLabels
		case "v1 ConfigMap":
			m.settings[name] = decode[corev1.ConfigMap](t, data)
		default:
			t.Errorf("%s is a %s, which nothing here checks", name, kind)
		}
	}
	return m
}

// selected returns the stages whose pods have all the labels.
func (m manifests) selected(labels map[string]string) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(m.pods)), func(stage string) bool {
		both := maps.Clone(m.pods[stage].Labels)
		maps.Copy(both, labels)
		return !maps.Equal(both, m.pods[stage].Labels)
	})
}

// portNamed returns 0 if the pod has no such port.
func portNamed(pod corev1.PodTemplateSpec, name string) int32 {
	for _, port := range pod.Spec.Containers[0].Ports {
		if port.Name == name {
			return port.ContainerPort
		}
	}
	return 0
}
