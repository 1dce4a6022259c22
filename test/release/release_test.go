// Package release holds today's code to the promises of each release. A folder
// of testdata has what one release exported and what its binary stored. None may
// ever be edited. To add one, give the tests that release's checkout and binary:
//
//	CLAIMGATE_TEST_BINARY=BINARY .ci/postgres go test ./test/release -run TestRecord -release NAME -checkout DIR
package release

import (
	"flag"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	. "github.com/claimgate/claimgate/internal/testkit"
	"github.com/claimgate/claimgate/internal/testkit/e2e"
)

var (
	newRelease = flag.String("release", "", "the name under which TestRecord writes a release to testdata")
	checkout   = flag.String("checkout", "", "that release's source")
)

func TestMain(m *testing.M) { e2e.Main(m) }

// forEachRelease runs test with each folder of testdata.
func forEachRelease(t *testing.T, test func(t *testing.T, dir string)) {
	dirs := Must(filepath.Glob("testdata/*"))
	if len(dirs) == 0 {
		t.Fatal("testdata has no release")
	}
	for _, dir := range dirs {
		t.Run(filepath.Base(dir), func(t *testing.T) { test(t, dir) })
	}
}

// wantKept expects every line of each release's list among today's.
func wantKept(t *testing.T, list string, today []string) {
	forEachRelease(t, func(t *testing.T, dir string) {
		for promised := range strings.SplitSeq(strings.TrimSpace(Read(t, filepath.Join(dir, list))), "\n") {
			if !slices.Contains(today, promised) {
				t.Errorf("gone or changed: %s", promised)
			}
		}
	})
}

func TestNoExportedNameHasGone(t *testing.T) { wantKept(t, "api.txt", exportedNames(t, e2e.Root())) }

func TestNoCommandOrFlagHasGone(t *testing.T) { wantKept(t, "commands.txt", commands(t)) }

func TestNoConfigurationKeyHasGone(t *testing.T) { wantKept(t, "keys.txt", configurationKeys(t)) }

func TestRecord(t *testing.T) {
	if *newRelease == "" {
		t.Skip("it runs only with -release")
	}
	if *checkout == "" || os.Getenv("CLAIMGATE_TEST_BINARY") == "" {
		t.Fatal("it needs the release's -checkout, and its binary in CLAIMGATE_TEST_BINARY")
	}
	dir := filepath.Join("testdata", *newRelease)
	OK(t, os.Mkdir(dir, 0o755)) // a release is written once
	for list, lines := range map[string][]string{"api.txt": exportedNames(t, *checkout), "commands.txt": commands(t), "keys.txt": configurationKeys(t)} {
		Write(t, dir, list, strings.Join(slices.Compact(slices.Sorted(slices.Values(lines))), "\n")+"\n")
	}
	recordSQLite(t, dir)
	recordPostgres(t, dir)
	recordRegistry(t, dir)
}
