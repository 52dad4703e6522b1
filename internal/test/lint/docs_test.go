package lint

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/foreshard/foreshard/internal/test/testenv"
)

func TestEveryPackageSaysItsJob(t *testing.T) {
	for name, p := range listPackages() {
		if !p.DepOnly && p.Doc == "" {
			t.Errorf("%s has no package comment", name)
		}
	}
}

var (
	link       = regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]*))?\)`)
	heading    = regexp.MustCompile(`(?m)^#+ (.*)$`)
	codeBlock  = regexp.MustCompile("(?s)```.*?```")
	notInLinks = regexp.MustCompile(`[^a-z0-9 _-]`)
)

func TestTheManualsLinksLeadSomewhere(t *testing.T) {
	top, _ := filepath.Glob(filepath.Join(testenv.Root(), "*.md"))
	nested, _ := filepath.Glob(filepath.Join(testenv.Root(), "[de]*", "*.md"))
	prose := func(path string) string {
		text, err := os.ReadFile(path)
		if err != nil {
			t.Error(err)
		}
		return codeBlock.ReplaceAllString(string(text), "")
	}
	links := 0
	for _, page := range append(top, nested...) {
		for _, match := range link.FindAllStringSubmatch(prose(page), -1) {
			target, anchor := page, match[2]
			links++
			if match[1] != "" {
				target = filepath.Join(filepath.Dir(page), match[1])
			}
			if _, err := os.Stat(target); err != nil || anchor != "" && !hasAnchor(prose(target), anchor) {
				t.Errorf("%s: %s leads nowhere", filepath.Base(page), match[0][1:])
			}
		}
	}
	if links == 0 {
		t.Error("no link was found")
	}
}

func hasAnchor(page, anchor string) bool {
	for _, match := range heading.FindAllStringSubmatch(page, -1) {
		if strings.ReplaceAll(notInLinks.ReplaceAllString(strings.ToLower(match[1]), ""), " ", "-") == anchor {
			return true
		}
	}
	return false
}
