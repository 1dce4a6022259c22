//go:build unix

package logging_test

import (
	"bufio"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/claimgate/claimgate/internal/audit/logging"
	. "github.com/claimgate/claimgate/internal/testkit"
)

func line(n int) string { return fmt.Sprintf(`{"n":%d,"pad":%q}`+"\n", n, strings.Repeat("x", 1000)) }

func lost(s *logging.Sink) int {
	n, _ := s.Lost()
	return int(n)
}

func TestLineIsWrittenBeforeWriteReturns(t *testing.T) {
	path := Write(t, t.TempDir(), "log", `{"cut by a cra`)
	sink := Must(logging.Open(path, false))
	defer sink.Close() //nolint:errcheck // nothing is pending
	var writers sync.WaitGroup
	for n := range 50 {
		writers.Go(func() {
			fmt.Fprint(sink, line(n))
			Contains(t, string(Must(os.ReadFile(path))), "\n"+line(n))
		})
	}
	writers.Wait()

	OK(t, os.Rename(path, path+".1"))
	OK(t, sink.Reopen())
	fmt.Fprint(sink, line(50))
	Equal(t, "the new file", Read(t, path), line(50))
}

func namedPipe(t *testing.T) (path string, openReader func() *os.File) {
	path = filepath.Join(t.TempDir(), "pipe")
	OK(t, syscall.Mkfifo(path, 0o600))
	return path, func() *os.File {
		reader := Must(os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0))
		t.Cleanup(func() { reader.Close() })
		return reader
	}
}

func TestStalledReaderCostsOnlyLines(t *testing.T) {
	t.Parallel()
	path, openReader := namedPipe(t)
	reader := openReader()
	sink := Must(logging.Open(path, false))
	const total = 12000
	for n := range total {
		fmt.Fprint(sink, line(n))
	}
	dropped, cause := sink.Lost()
	ErrorWith(t, cause, "4 MiB")

	lines := bufio.NewScanner(reader)
	for range total - int(dropped) {
		Equal(t, "a whole line follows", lines.Scan() && json.Valid(lines.Bytes()), true)
	}
	fmt.Fprint(sink, line(total))
	lines.Scan()
	Equal(t, "the next line", lines.Text()+"\n", line(total))

	for n := range 200 {
		fmt.Fprint(sink, line(n))
	}
	ErrorWith(t, sink.Close(), "did not take the last lines")
}

func TestReaderMayComeAndGo(t *testing.T) {
	t.Parallel()
	path, openReader := namedPipe(t)
	sink := Must(logging.Open(path, false))
	for round := 1; round <= 2; round++ {
		fmt.Fprint(sink, line(0))
		Eventually(t, "the line is counted", func() bool { return lost(sink) == round })
		reader := openReader()
		fmt.Fprint(sink, line(round))
		Equal(t, "the next line", Must(bufio.NewReader(reader).ReadString('\n')), line(round))
		reader.Close()
	}
	OK(t, sink.Reopen())
	OK(t, sink.Close())
}

// The limit on a file's size cuts a write short, as a full disk does. It holds for the whole process, so this test runs alone.
func TestFullDiskLeavesNoHalfLine(t *testing.T) {
	path := filepath.Join(t.TempDir(), "log")
	sink := Must(logging.Open(path, false))
	var usual syscall.Rlimit
	OK(t, syscall.Getrlimit(syscall.RLIMIT_FSIZE, &usual))
	// Far into the file, so that the limit spares the test binary's own files.
	const start = 1 << 26
	OK(t, os.Truncate(path, start))
	OK(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: start + 1500, Max: usual.Max}))
	for n := range 3 {
		fmt.Fprint(sink, line(n))
	}
	Eventually(t, "two lines are counted", func() bool { return lost(sink) == 2 })
	OK(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &usual))
	fmt.Fprint(sink, line(3))
	OK(t, sink.Close())
	Equal(t, "the file", Read(t, path)[start:], line(0)+line(3))
}
