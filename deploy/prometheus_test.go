package deploy

import (
	"encoding/json"
	"fmt"
	"maps"
	"math"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/compose-spec/compose-go/v2/types"
	"github.com/google/go-cmp/cmp"

	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

// A prometheus is a running Prometheus server.
type prometheus struct {
	*testing.T
	addr string
	// targets are the addresses that it scrapes, by service.
	targets map[string]string
}

func (m *machine) startPrometheus(s types.ServiceConfig) *prometheus {
	m.Helper()
	program, dir := testenv.Fetched(m, "prometheus/bin/prometheus"), m.TempDir()
	p := &prometheus{m.T, m.addr(s.Name, 9090), map[string]string{}}
	config := mounted(s, "/etc/prometheus/prometheus.yml")
	for _, target := range address.FindAllStringSubmatch(read(config), -1) {
		p.targets[target[1]] = m.addr(target[1], target[2])
	}
	if err := os.CopyFS(dir, os.DirFS(filepath.Dir(config))); err != nil {
		m.Fatal(err)
	}
	quicker := strings.ReplaceAll(m.localize(s.Name, read(config)), "_interval: 5s", "_interval: 500ms")
	config = filepath.Join(dir, filepath.Base(config))
	if err := os.WriteFile(config, []byte(quicker), 0o600); err != nil {
		m.Fatal(err)
	}
	m.await(testenv.Start(m, program, "--config.file", config, "--storage.tsdb.path", m.TempDir(), "--web.listen-address", p.addr), "http://"+p.addr+"/-/ready")
	return p
}

func (p *prometheus) ask(path string, data any) error {
	body, err := get("http://" + p.addr + "/api/v1/" + path)
	if err != nil {
		return err
	}
	return json.Unmarshal([]byte(body), &struct{ Data any }{data})
}

type sample struct {
	Metric map[string]string
	Value  [2]any
}

func (s sample) value() float64 { return must.Get(strconv.ParseFloat(s.Value[1].(string), 64)) }

// query leaves out NaN samples, such as a quantile of no observations.
func (p *prometheus) query(expression string) []sample {
	var data struct{ Result []sample }
	if err := p.ask("query?query="+url.QueryEscape(expression), &data); err != nil {
		panic(err)
	}
	return slices.DeleteFunc(data.Result, func(s sample) bool { return math.IsNaN(s.value()) })
}

func (p *prometheus) awaitAll(t *testing.T, expression string) (samples []sample) {
	t.Helper()
	testenv.Eventually(t, func() error {
		samples = p.query(expression)
		if len(samples) == 0 {
			return fmt.Errorf("nothing comes of %s", expression)
		}
		return nil
	})
	return samples
}

// await returns an expression's value, once it has one.
func (p *prometheus) await(expression string) float64 {
	p.Helper()
	return p.awaitAll(p.T, expression)[0].value()
}

// checkManual compares each metric's name, labels and type with docs/metrics.md, which allows no label for a key
// or a slot.
func (p *prometheus) checkManual(t *testing.T) {
	var listed []string
	for _, row := range regexp.MustCompile("(?m)^\\| `(foreshard_.*?)` \\| (\\w+) \\|").FindAllStringSubmatch(read("../docs/metrics.md"), -1) {
		listed = append(listed, row[1]+" "+row[2])
	}
	slices.Sort(listed)
	testenv.Eventually(t, func() error {
		var families map[string][]struct{ Type string }
		if err := p.ask("metadata", &families); err != nil {
			return err
		}
		scraped := map[string]bool{}
		for _, s := range p.query(`{__name__=~"foreshard_.*"}`) {
			name := s.Metric["__name__"]
			if families[name] == nil {
				name = name[:strings.LastIndex(name, "_")] // a histogram's part
			}
			if s.Metric["fleet"] != "default" || families[name] == nil {
				return fmt.Errorf("%v has no fleet or no type", s.Metric)
			}
			kind := families[name][0].Type
			labels := slices.DeleteFunc(slices.Sorted(maps.Keys(s.Metric)), func(label string) bool {
				return slices.Contains([]string{"__name__", "job", "instance", "fleet", "le"}, label)
			})
			if len(labels) > 0 {
				name += "{" + strings.Join(labels, ",") + "}"
			}
			scraped[name+" "+kind] = true
		}
		if diff := cmp.Diff(listed, slices.Sorted(maps.Keys(scraped))); diff != "" {
			return fmt.Errorf("-listed +scraped\n%s", diff)
		}
		return nil
	})
}
