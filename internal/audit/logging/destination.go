package logging

import (
	"bytes"
	"errors"
	"io"
	"os"
	"os/signal"
	"syscall"
)

// atomicWrite is PIPE_BUF on Linux: a pipe takes this much whole or not at all.
const atomicWrite = 4096

// destination is a file or stream that is given only whole lines. One goroutine uses it at a time.
type destination struct {
	// path is empty for a standard stream.
	path string
	// file is nil while a named pipe has no reader.
	file    *os.File
	regular bool
	// torn is set while the destination ends in the middle of a line.
	torn bool
}

func standardStream(name string) *os.File {
	switch name {
	case "stdout":
		return os.Stdout
	case "stderr":
		return os.Stderr
	}
	return nil
}

func openDestination(name string) (*destination, error) {
	if stream := standardStream(name); stream != nil {
		signal.Ignore(syscall.SIGPIPE) // or the runtime ends the process once the stream's reader is gone
		info, err := stream.Stat()
		return &destination{file: stream, regular: err == nil && info.Mode().IsRegular()}, nil
	}
	d := &destination{path: name}
	err := d.open()
	if info, _ := os.Stat(name); errors.Is(err, syscall.ENXIO) && info != nil && info.Mode()&os.ModeNamedPipe != 0 {
		return d, nil // its reader may come later
	}
	return d, err
}

func (d *destination) open() error {
	// Without O_NONBLOCK, opening a named pipe waits for a reader.
	file, err := os.OpenFile(d.path, os.O_WRONLY|os.O_CREATE|os.O_APPEND|syscall.O_NONBLOCK, 0o600)
	if err != nil {
		return err
	}
	info, err := file.Stat()
	d.file, d.regular = file, err == nil && info.Mode().IsRegular()
	d.torn = d.regular && endsMidLine(d.path, info.Size())
	return nil
}

// endsMidLine finds what a crash left behind.
func endsMidLine(path string, size int64) bool {
	file, err := os.Open(path)
	if err != nil {
		return false
	}
	defer file.Close()
	var last [1]byte
	_, err = file.ReadAt(last[:], size-1)
	return err == nil && last[0] != '\n'
}

// write returns, with an error, the lines that were not written whole.
func (d *destination) write(lines []byte) ([]byte, error) {
	if len(lines) == 0 {
		return nil, nil
	}
	if d.file == nil {
		if err := d.open(); err != nil {
			return lines, err
		}
	}
	if d.torn {
		if _, err := d.file.WriteString("\n"); err != nil {
			return lines, err
		}
		d.torn = false
	}
	for len(lines) > 0 {
		n, err := d.file.Write(d.portion(lines))
		if err != nil {
			whole := bytes.LastIndexByte(lines[:n], '\n') + 1
			d.torn = n > whole && !d.takeBack(int64(n-whole))
			return lines[whole:], err
		}
		lines = lines[n:]
	}
	return nil, nil
}

// portion returns the lines for one write. A pipe gets no more than it takes at
// once, so that neither another writer nor our exit can split a line.
func (d *destination) portion(lines []byte) []byte {
	if d.regular || len(lines) <= atomicWrite {
		return lines
	}
	if end := bytes.LastIndexByte(lines[:atomicWrite], '\n'); end >= 0 {
		return lines[:end+1]
	}
	if end := bytes.IndexByte(lines, '\n'); end >= 0 {
		return lines[:end+1]
	}
	return lines
}

// takeBack removes the last n bytes that were written, if nobody has written since.
func (d *destination) takeBack(n int64) bool {
	end, err := d.file.Seek(0, io.SeekCurrent)
	if err != nil {
		return false
	}
	if info, err := d.file.Stat(); err != nil || info.Size() != end || d.file.Truncate(end-n) != nil {
		return false
	}
	_, err = d.file.Seek(end-n, io.SeekStart) // a redirected stream may not be in append mode
	return err == nil
}

func (d *destination) close() {
	if d.path != "" && d.file != nil {
		d.file.Close()
	}
}
