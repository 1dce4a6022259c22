package terminal

import (
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

const progressEvery = 200 * time.Millisecond

// Progress is a reader that shows on a terminal how far the work on it has come. Elsewhere it prints nothing.
type Progress struct {
	input       io.Reader
	items, read atomic.Int64
	stop        chan struct{}
	shower      sync.WaitGroup
}

// NewProgress starts to show on w the count of the units in input, and for a file the share that was read.
func NewProgress(w io.Writer, unit string, input io.Reader) *Progress {
	p := &Progress{input: input, stop: make(chan struct{})}
	var size int64
	if file, ok := input.(*os.File); ok {
		if info, err := file.Stat(); err == nil && info.Mode().IsRegular() {
			size = info.Size()
		}
	}
	if isTerminal(w) {
		p.shower.Go(func() { p.show(w, unit, size) })
	}
	return p
}

func (p *Progress) show(w io.Writer, unit string, size int64) {
	ticker := time.NewTicker(progressEvery)
	defer ticker.Stop()
	for line := ""; ; {
		select {
		case <-ticker.C:
			if line = counted(p.items.Load(), unit); size > 0 {
				line += fmt.Sprintf(" (%d%%)", min(100*p.read.Load()/size, 100))
			}
			fmt.Fprint(w, "\r", line)
		case <-p.stop:
			if line != "" {
				fmt.Fprint(w, "\r", strings.Repeat(" ", len(line)), "\r")
			}
			return
		}
	}
}

func (p *Progress) Read(data []byte) (int, error) {
	n, err := p.input.Read(data)
	p.read.Add(int64(n))
	return n, err
}

// Add counts one unit.
func (p *Progress) Add() { p.items.Add(1) }

// Stop erases the line.
func (p *Progress) Stop() {
	close(p.stop)
	p.shower.Wait()
}
