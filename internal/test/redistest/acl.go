package redistest

import (
	"os"
	"path/filepath"
	"regexp"

	"github.com/foreshard/foreshard/internal/test/testenv"
)

// DocumentedACLs returns each block of ACL commands in a page of the manual, as a reader would paste it.
func DocumentedACLs(page string) (blocks []string) {
	manual, err := os.ReadFile(filepath.Join(testenv.Root(), "docs", page))
	if err != nil {
		panic(err)
	}
	for _, match := range regexp.MustCompile("(?s)```\n(ACL SETUSER .*?)\n```").FindAllSubmatch(manual, -1) {
		blocks = append(blocks, string(match[1]))
	}
	return blocks
}
