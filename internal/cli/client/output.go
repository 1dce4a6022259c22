package client

import (
	"errors"
	"os"
)

// Output is a step's output file, which others also write to.
type Output struct{ file *os.File }

// OpenOutput opens the file at path for one [Output.Set].
func OpenOutput(path string) (*Output, error) {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return nil, err
	}
	return &Output{file}, nil
}

// Set appends name=value and closes the file.
func (o *Output) Set(name, value string) error {
	line, last := name+"="+value+"\n", []byte{'\n'}
	if info, err := o.file.Stat(); err == nil && info.Mode().IsRegular() {
		// A runner's file may belong to another user. It then keeps its mode, and the runner must still be able to read it.
		if ownedBySelf(info) {
			_ = o.file.Chmod(0o600)
		}
		if _, _ = o.file.ReadAt(last, max(info.Size()-1, 0)); last[0] != '\n' {
			line = "\n" + line
		}
	}
	_, err := o.file.WriteString(line)
	return errors.Join(err, o.file.Close())
}
