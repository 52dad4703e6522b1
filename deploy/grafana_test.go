package deploy

import (
	"encoding/json"
	"fmt"
	"path"
	"regexp"
	"strings"
	"testing"

	"sigs.k8s.io/yaml"

	"github.com/foreshard/foreshard/internal/test/must"
)

type panel struct {
	ID          int
	Type, Title string
	Datasource  struct{ UID string }
	GridPos     struct{ X, Y, W, H int }
	Targets     []struct{ Expr, LegendFormat string }
}

type dashboard struct {
	Panels     []panel
	Templating struct {
		List []struct{ Name, Query string }
	}
}

func loadDashboard(t *testing.T) (d dashboard) {
	if err := json.Unmarshal([]byte(read("grafana/dashboards/foreshard.json")), &d); err != nil {
		t.Fatal(err)
	}
	return d
}

func TestGrafanaIsGivenTheDashboardAndPrometheus(t *testing.T) {
	t.Parallel()
	project := must.Get(loadCompose(t, newSecrets()))
	grafana := project.Services["grafana"]
	var provisioned struct {
		Datasources []struct{ Type, URL string }
		Providers   []struct{ Options struct{ Path string } }
	}
	for _, file := range []string{"datasources/prometheus.yaml", "dashboards/foreshard.yaml"} {
		if err := yaml.Unmarshal([]byte(read(mounted(grafana, "/etc/grafana/provisioning/"+file))), &provisioned); err != nil {
			t.Fatal(err)
		}
	}
	if source := provisioned.Datasources[0]; source.Type != "prometheus" || source.URL != fmt.Sprint("http://prometheus:", project.Services["prometheus"].Ports[0].Target) {
		t.Errorf("the data source is %+v", source)
	}
	home := *grafana.Environment["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]
	if mounted(grafana, home) == "" || path.Dir(home) != provisioned.Providers[0].Options.Path {
		t.Errorf("%s is not mounted, or not provisioned", home)
	}
}

func TestPanelsHaveTheirOwnPlaceAndOneFleet(t *testing.T) {
	t.Parallel()
	panels := loadDashboard(t).Panels
	for i, p := range panels {
		for _, other := range panels[:i] {
			if a, b := p.GridPos, other.GridPos; p.ID == other.ID || a.X < b.X+b.W && b.X < a.X+a.W && a.Y < b.Y+b.H && b.Y < a.Y+a.H {
				t.Errorf("%q has the id or the place of %q", p.Title, other.Title)
			}
		}
		if p.Type != "row" && (len(p.Targets) == 0 || p.Datasource.UID != "${datasource}") {
			t.Errorf("%q does not query the chosen data source", p.Title)
		}
		for _, target := range p.Targets {
			for _, series := range selector.FindAllString(target.Expr, -1) {
				if !strings.Contains(series, `fleet="$fleet"`) {
					t.Errorf("%q takes %s from every fleet", p.Title, series)
				}
			}
		}
	}
}

func (p *prometheus) checkDashboard(t *testing.T) {
	d := loadDashboard(t)
	choice := regexp.MustCompile(`^label_values\((\w+), (\w+)\)$`).FindStringSubmatch(d.Templating.List[1].Query)
	fleet := p.awaitAll(t, choice[1])[0].Metric[choice[2]]
	variables := strings.NewReplacer("$"+d.Templating.List[1].Name, fleet, "$__rate_interval", "5m", "$__range", "1h")
	for _, panel := range d.Panels {
		for _, target := range panel.Targets {
			labels := p.awaitAll(t, variables.Replace(target.Expr))[0].Metric
			for _, named := range regexp.MustCompile(`\{\{(\w+)\}\}`).FindAllStringSubmatch(target.LegendFormat, -1) {
				if labels[named[1]] == "" {
					t.Errorf("the legend of %q names %s, and its series have %v", panel.Title, named[0], labels)
				}
			}
		}
	}
}
