// Package jsonstream replaces chosen strings of a JSON document while it passes
// through, in constant memory. encoding/json would hold each string whole.
package jsonstream

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
)

const (
	// MaxDepth is the limit on the nesting of a document.
	MaxDepth    = 64
	maxKeyBytes = 4096
	bufferBytes = 32 << 10
)

// The errors that are the document's own.
var (
	ErrMalformed = errors.New("the document is not valid JSON")
	ErrTooDeep   = fmt.Errorf("the document is nested deeper than the limit of %d levels", MaxDepth)
	errLongKey   = fmt.Errorf("a key of the document is longer than the limit of %d bytes", maxKeyBytes)
)

// Replacer returns the string that takes the place of text. keys leads to it, and lasts only
// for the call. In text, an escaped slash is a slash, and other escapes are as they were written.
type Replacer func(keys []string, text io.Reader) (string, error)

// Copy copies a document, and replaces each string that stands at path, in which * is any key.
// It follows only strings and nesting: a caller that needs valid JSON must check what was written.
func Copy(dst io.Writer, src io.Reader, path []string, replace Replacer) error {
	c := copier{in: bufio.NewReaderSize(src, bufferBytes), out: bufio.NewWriterSize(dst, bufferBytes), path: path, replace: replace}
	for {
		between, err := c.in.ReadSlice('"')
		if failure := c.structure(bytes.TrimSuffix(between, []byte(`"`))); failure != nil {
			return failure
		}
		switch {
		case err == nil:
			if err := c.string(); err != nil {
				return err
			}
		case errors.Is(err, bufio.ErrBufferFull):
		case !errors.Is(err, io.EOF):
			return err
		case len(c.open) > 0:
			return ErrMalformed
		default:
			return c.out.Flush()
		}
	}
}

type copier struct {
	in      *bufio.Reader
	out     *bufio.Writer
	path    []string
	replace Replacer

	// open holds the bracket of each enclosing object and list.
	open []byte
	// keys holds the current key of the outermost objects, as far as they follow path.
	keys  []string
	atKey bool
}

// structure copies what stands between two strings.
func (c *copier) structure(text []byte) error {
	for _, char := range text {
		switch char {
		case '{', '[':
			if c.open = append(c.open, char); len(c.open) > MaxDepth {
				return ErrTooDeep
			}
			c.atKey = char == '{'
		case '}', ']', ',':
			if len(c.open) == 0 {
				return ErrMalformed
			}
			outer := len(c.open) - 1
			c.keys, c.atKey = c.keys[:min(len(c.keys), outer)], char == ',' && c.open[outer] == '{'
			if char != ',' {
				c.open = c.open[:outer]
			}
		case ':':
			c.atKey = false
		}
	}
	_, err := c.out.Write(text)
	return err
}

// string copies a string whose opening quote has been read.
func (c *copier) string() error {
	text, depth := &stringReader{in: c.in}, len(c.open)
	switch {
	case c.atKey && len(c.keys) == depth-1 && depth <= len(c.path):
		return c.key(text)
	case !c.atKey && len(c.keys) == depth && depth == len(c.path):
		return c.replaced(text)
	}
	return text.quoteTo(c.out, 0)
}

func (c *copier) key(text *stringReader) error {
	var quoted bytes.Buffer
	if err := text.quoteTo(&quoted, maxKeyBytes); err != nil {
		return err
	}
	var key string
	if json.Unmarshal(quoted.Bytes(), &key) != nil {
		return ErrMalformed
	}
	if want := c.path[len(c.keys)]; want == "*" || want == key {
		c.keys = append(c.keys, key)
	}
	_, err := c.out.Write(quoted.Bytes())
	return err
}

func (c *copier) replaced(text *stringReader) error {
	replacement, err := c.replace(c.keys, text)
	if err != nil {
		return err
	}
	if _, err := io.Copy(io.Discard, text); err != nil {
		return err
	}
	quoted, err := json.Marshal(replacement)
	if err == nil {
		_, err = c.out.Write(quoted)
	}
	return err
}

// stringReader reads up to and including a string's closing quote.
type stringReader struct {
	in      *bufio.Reader
	pending []byte
	ended   bool
}

// next returns one escape, or a run without any. It lasts until the next call.
func (s *stringReader) next() ([]byte, error) {
	if s.ended {
		return nil, io.EOF
	}
	piece, err := s.in.Peek(max(s.in.Buffered(), 1))
	if err == nil && piece[0] == '\\' {
		piece, err = s.in.Peek(2)
	}
	switch {
	case errors.Is(err, io.EOF):
		return nil, ErrMalformed
	case err != nil:
		return nil, err
	case piece[0] == '"':
		s.ended, piece, err = true, piece[:1], io.EOF
	case piece[0] != '\\':
		piece, _, _ = bytes.Cut(piece, []byte(`"`))
		piece, _, _ = bytes.Cut(piece, []byte(`\`))
	}
	_, _ = s.in.Discard(len(piece)) // it is buffered
	return piece, err
}

// quoteTo writes the string as it stands, with its quotes. A limit of 0 is none.
func (s *stringReader) quoteTo(w io.Writer, limit int) error {
	for piece, size := []byte(`"`), 0; ; {
		if _, err := w.Write(piece); err != nil || s.ended {
			return err
		}
		var err error
		if piece, err = s.next(); err != nil && !s.ended {
			return err
		}
		if size += len(piece); limit > 0 && size > limit {
			return errLongKey
		}
	}
}

func (s *stringReader) Read(p []byte) (int, error) {
	if len(s.pending) == 0 {
		piece, err := s.next()
		if err != nil {
			return 0, err
		}
		if s.pending = piece; string(piece) == `\/` {
			s.pending = piece[1:]
		}
	}
	n := copy(p, s.pending)
	s.pending = s.pending[n:]
	return n, nil
}
