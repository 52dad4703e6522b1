package server_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/foreshard/foreshard/internal/test/testenv"
)

func withAllModules(t testing.TB, args ...string) *testenv.Server {
	return testenv.Redis8(t, append(args, testenv.Modules(t, "rejson", "redisbloom", "redisearch", "redistimeseries")...)...)
}

func TestModulesAnswerForTheWholeFleet(t *testing.T) {
	f, plain := fleetOf(t, withAllModules, "a", "b", "c"), dial(t, withAllModules(t).Addr)
	ours := dial(t, f.splittingProxy())
	each := func(command, format string) line {
		for i := range 30 {
			command += " " + fmt.Sprintf(format, i)
		}
		return line{text: command}
	}
	var lines []line
	for i := range 30 {
		lines = append(lines, line{text: fmt.Sprintf("TS.CREATE t%d DUPLICATE_POLICY SUM LABELS kind %d all yes", i, i%3)})
	}
	compare(t, lines, ours, plain)
	get := line{text: each("JSON.MGET none", "j%d").text + " $.n"}
	lines = []line{
		each("JSON.MSET", `j%[1]d $ {"n":%[1]d}`), get, each("TS.MADD none 1 1", "t%[1]d 5 %[1]d"),
		{text: "MULTI"}, each("JSON.MSET", `j%[1]d $.n 1%[1]d`), get, each("TS.MADD", "t%d 6 1"), {text: "EXEC"},
		{text: "TS.QUERYINDEX all=yes"}, {text: "TS.QUERYINDEX kind=9"}, {text: "TS.MGET WITHLABELS FILTER kind=1"}, {text: "TS.MGET FILTER kind=9"},
		{text: "TS.MRANGE - + FILTER all=yes"}, {text: "TS.MREVRANGE - + COUNT 1 FILTER kind=(0,2)"}, {text: "TS.MRANGE - + FILTER nonsense"},
	}
	protocol := 2
	f.whileSlotsMove(6, func() {
		protocol = 5 - protocol
		for _, c := range []*client{ours, plain} {
			c.send("HELLO %d", protocol).gets("[server…")
		}
		compare(t, lines, ours, plain)
	})
}

func TestModulesNeverAnswerForOneNodeAlone(t *testing.T) {
	f := fleetOf(t, withAllModules, "a", "b")
	c, a, b := f.dial(), f.keyOn("a"), f.keyOn("b")
	for name := range f.servers {
		f.dialNode(name).send("FT.CREATE idx PREFIX 1 doc: SCHEMA t TAG").gets("OK")
	}
	for _, name := range strings.Fields(strings.Trim(f.dialNode("a").do("COMMAND LIST FILTERBY MODULE search"), "[]")) {
		got := c.do("%s idx *", strings.ReplaceAll(name, "|", " "))
		if strings.Contains(got, "covers the keys of one node only") == strings.HasPrefix(name, "FT.SUG") && !strings.Contains(got, "does not support") {
			t.Errorf("%s: %s", name, got)
		}
	}
	for command, want := range map[string]string{
		"FT.SUGADD %[1]s %[2]s 1":                         "1",
		"CMS.MERGE %[1]s 2 %[1]s %[2]s":                   "CROSSSLOT …",
		"TDIGEST.MERGE %[1]s 1 %[2]s":                     "CROSSSLOT …",
		"TS.CREATERULE %[1]s %[2]s AGGREGATION avg 10":    "CROSSSLOT …",
		"TS.DELETERULE %[1]s %[2]s":                       "CROSSSLOT …",
		"TS.MRANGE - + FILTER %s=%s GROUPBY x REDUCE sum": "ERR ts.mrange with GROUPBY covers the keys of one node only…",
		"JSON.MSET %[1]s $ 1 %[2]s $":                     "ERR wrong number of arguments…",
		"TS.MADD %[1]s 1 1 %[2]s":                         "ERR wrong number of arguments…",
		"JSON.MSET %[1]sj $ 1 %[2]sj $ {":                 "ERR the command may or may not have run: a part of it failed…",
		"timeseries.INFOCLUSTER %s %s":                    "ERR unknown command…",
	} {
		c.send(command, a, b).gets(want)
	}
	c.send("MULTI\nTS.MGET FILTER a=b\nFT.SEARCH idx *\nEXEC").gets("OK", "ERR the Foreshard proxy does not support 'ts.mget' inside MULTI", "ERR ft.search covers…", "EXECABORT …")
	f.servers["b"].Kill()
	if c.send("TS.QUERYINDEX a=b").reply().Err() == nil {
		t.Error("the series are listed without those of a dead node")
	}
}
