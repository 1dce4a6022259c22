package terminal_test

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"
	"unsafe"

	"github.com/claimgate/claimgate/internal/cli/terminal"
	. "github.com/claimgate/claimgate/internal/testkit"
)

// openTerminal returns a pseudo-terminal, and what it shows.
func openTerminal(t *testing.T) (*os.File, *bufio.Reader) {
	screen, err := os.OpenFile("/dev/ptmx", os.O_RDWR|syscall.O_NOCTTY, 0)
	if err != nil {
		Missing(t, "a pseudo-terminal")
	}
	t.Cleanup(func() { screen.Close() })
	OK(t, screen.SetReadDeadline(time.Now().Add(time.Minute)))
	ioctl := func(request uintptr) (value uint32) {
		OK(t, Must(screen.SyscallConn()).Control(func(fd uintptr) {
			_, _, errno := syscall.Syscall(syscall.SYS_IOCTL, fd, request, uintptr(unsafe.Pointer(&value)))
			Equal(t, "errno", errno, 0)
		}))
		return value
	}
	ioctl(syscall.TIOCSPTLCK) // with 0, this unlocks the other end
	tty := Must(os.OpenFile(fmt.Sprint("/dev/pts/", ioctl(syscall.TIOCGPTN)), os.O_RDWR|syscall.O_NOCTTY, 0))
	t.Cleanup(func() { tty.Close() })
	return tty, bufio.NewReader(screen)
}

func TestProgressIsShownAndErased(t *testing.T) {
	tty, screen := openTerminal(t)
	await := func(want string) {
		for got := ""; got != want+"\r"; {
			got = Must(screen.ReadString('\r'))
		}
	}
	file := Must(os.Open(Write(t, t.TempDir(), "records", "abcd")))
	defer file.Close()
	var elsewhere strings.Builder
	shown, hidden := terminal.NewProgress(tty, "record", file), terminal.NewProgress(&elsewhere, "record", file)
	Must(io.ReadFull(shown, make([]byte, 1)))
	for range 1200 {
		shown.Add()
	}
	const line = "1,200 records (25%)"
	await(line)
	shown.Stop()
	await(strings.Repeat(" ", len(line)))
	hidden.Stop()
	Equal(t, "progress that is not on a terminal", elsewhere.String(), "")
}
