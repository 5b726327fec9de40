package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

var (
	codeBlock     = regexp.MustCompile("(?s)```.*?```")
	markdownLink  = regexp.MustCompile(`\]\(([^)]*)\)`)
	heading       = regexp.MustCompile(`(?m)^#+ (.*)$`)
	notInAnAnchor = regexp.MustCompile(`[^\w -]`)
)

// readProse returns a page without its code blocks.
func readProse(t *testing.T, page string) string {
	t.Helper()
	text, err := os.ReadFile(page)
	labtest.Must(t, err)
	return codeBlock.ReplaceAllString(string(text), "")
}

// anchorsOf returns the anchors that GitHub makes of a page's headings.
func anchorsOf(t *testing.T, page string) (anchors []string) {
	t.Helper()
	for _, match := range heading.FindAllStringSubmatch(readProse(t, page), -1) {
		words := notInAnAnchor.ReplaceAllString(strings.ToLower(match[1]), "")
		anchors = append(anchors, strings.ReplaceAll(words, " ", "-"))
	}
	return anchors
}

// checkLinks checks the links of the README and the pages under top, and that the README lists each page.
func checkLinks(t *testing.T, top string) {
	t.Helper()
	pages, _ := filepath.Glob(top + "/docs/*.md")
	guides, _ := filepath.Glob(top + "/docs/guides/*.md")
	if len(pages) == 0 || len(guides) == 0 {
		t.Fatalf("%s has the pages %v and the guides %v", top, pages, guides)
	}
	pages = append(pages, guides...)
	readme := top + "/README.md"
	for _, page := range pages {
		if !strings.Contains(readProse(t, readme), "]("+strings.TrimPrefix(page, top+"/")+")") {
			t.Errorf("the README does not list %s", page)
		}
	}
	for _, page := range append(pages, readme) {
		for _, match := range markdownLink.FindAllStringSubmatch(readProse(t, page), -1) {
			link := match[1]
			if strings.HasPrefix(link, "https://") {
				continue
			}
			file, anchor, _ := strings.Cut(link, "#")
			target := page
			if file != "" {
				target = filepath.Join(filepath.Dir(page), file)
			}
			if _, err := os.Stat(target); err != nil {
				t.Errorf("%s links to %s: %v", page, link, err)
			} else if anchor != "" && !slices.Contains(anchorsOf(t, target), anchor) {
				t.Errorf("%s links to %s, and there is no such heading", page, link)
			}
		}
	}
}

func TestTheDocsLinksInTheTree(t *testing.T) {
	checkLinks(t, "../..")
}

func TestTheDocsLinksAsInstalled(t *testing.T) {
	// The script runs the programs in bin/, so it gets a view of the tree in which those are the tests' own.
	top, err := filepath.Abs("../..")
	labtest.Must(t, err)
	entries, err := os.ReadDir(top)
	labtest.Must(t, err)
	view := t.TempDir()
	labtest.Must(t, os.Symlink(os.Getenv(binVariable), view+"/bin"))
	for _, entry := range entries {
		if name := entry.Name(); name != "bin" {
			labtest.Must(t, os.Symlink(filepath.Join(top, name), filepath.Join(view, name)))
		}
	}

	root := t.TempDir()
	install := exec.Command("cmd/bfd-agent/packaging/install", "bin", root, "/usr", "/etc")
	install.Dir = view
	if out, err := install.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	checkLinks(t, root+"/usr/share/doc/bfd-agent")
}
