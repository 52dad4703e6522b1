package deploy

import (
	"fmt"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"sigs.k8s.io/yaml"

	"github.com/foreshard/foreshard/internal/test/testenv"
)

type rule struct {
	Alert, Expr         string
	Labels, Annotations map[string]string
}

func rules(t *testing.T) (all []rule) {
	var file struct{ Groups []struct{ Rules []rule } }
	if err := yaml.Unmarshal([]byte(read("prometheus/alerts.yml")), &file); err != nil {
		t.Fatal(err)
	}
	for _, group := range file.Groups {
		all = append(all, group.Rules...)
	}
	return all
}

func TestAlertsFireWhenTheyShould(t *testing.T) {
	t.Parallel()
	for _, command := range []string{"check config prometheus/prometheus.yml", "test rules prometheus/alerts_test.yml"} {
		if output, err := exec.Command(testenv.Fetched(t, "prometheus/bin/promtool"), strings.Fields(command)...).CombinedOutput(); err != nil {
			t.Errorf("promtool %s: %v\n%s", command, err, output)
		}
	}
}

func TestEveryAlertHasATestAndARunbookEntry(t *testing.T) {
	t.Parallel()
	var names []string
	for _, r := range rules(t) {
		names = append(names, r.Alert)
		if link := r.Annotations["runbook_url"]; !strings.HasSuffix(link, "/docs/runbook.md#"+strings.ToLower(r.Alert)) {
			t.Errorf("%s links to %q", r.Alert, link)
		}
		if !slices.Contains([]string{"critical", "warning", "info"}, r.Labels["severity"]) || r.Annotations["summary"] == "" {
			t.Errorf("%s needs a severity and a summary", r.Alert)
		}
	}
	for path, pattern := range map[string]string{"../docs/runbook.md": `(?m)^### (\w+)$`, "prometheus/alerts_test.yml": `alertname="(\w+)"`} {
		var found []string
		for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(read(path), -1) {
			found = append(found, match[1])
		}
		if diff := cmp.Diff(slices.Compact(slices.Clone(names)), found); diff != "" {
			t.Errorf("-alerts +%s\n%s", path, diff)
		}
	}
}

var selector = regexp.MustCompile(`\bforeshard_\w+(\{[^}]*\})?`)

// checkAlerts runs on a healthy fleet, where every metric of an alert must exist: Prometheus sees no increase in a
// counter that first appears at 1.
func (p *prometheus) checkAlerts(t *testing.T) {
	all := rules(t)
	for _, r := range all {
		for _, series := range selector.FindAllString(r.Expr, -1) {
			p.awaitAll(t, series)
		}
	}
	testenv.Eventually(t, func() error {
		var data struct {
			Groups []struct {
				Rules []struct{ Name, Health, LastError string }
			}
		}
		if err := p.ask("rules", &data); err != nil {
			return err
		}
		healthy := 0
		for _, group := range data.Groups {
			for _, r := range group.Rules {
				healthy++
				if r.Health != "ok" {
					return fmt.Errorf("%s is %s: %s", r.Name, r.Health, r.LastError)
				}
			}
		}
		if healthy != len(all) {
			return fmt.Errorf("%d of %d rules are loaded", healthy, len(all))
		}
		if raised := p.query(`ALERTS{severity="critical"} or ALERTS{alertname=~"Foreshard(StageMissing|ProcessDown|NotReady|NoMigrator)"}`); len(raised) > 0 {
			return fmt.Errorf("with everything running: %v", raised)
		}
		return nil
	})
	p.awaitAll(t, `ALERTS{alertname="ForeshardNodeNearCapacity", node="b"}`)
}
