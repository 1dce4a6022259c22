package replay

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"iter"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/claimgate/claimgate/celmap"
	"github.com/claimgate/claimgate/internal/audit"
)

// Read yields the records in r, which has one on each line, and ends after an error that names
// the line. It passes over empty lines, and over those of the server's log, which may share a stream with the audit log.
func Read(name string, r io.Reader) iter.Seq2[audit.Line, error] {
	return func(yield func(audit.Line, error) bool) {
		// PowerShell's > writes UTF-16.
		lines := bufio.NewScanner(transform.NewReader(r, unicode.BOMOverride(transform.Nop)))
		lines.Buffer(make([]byte, 64<<10), audit.MaxLineBytes)
		number := 1
		for ; lines.Scan(); number++ {
			text := bytes.TrimSpace(lines.Bytes())
			if len(text) == 0 || bytes.HasPrefix(text, []byte(`{"level":`)) {
				continue
			}
			line, err := parse(bytes.Clone(text))
			if err != nil {
				yield(line, fmt.Errorf("%s: line %d: %w", name, number, err))
				return
			}
			if !yield(line, nil) {
				return
			}
		}
		if err := lines.Err(); errors.Is(err, bufio.ErrTooLong) {
			yield(audit.Line{}, fmt.Errorf("%s: line %d: longer than the limit of 1 MiB", name, number))
		} else if err != nil {
			yield(audit.Line{}, fmt.Errorf("%s: line %d: %w", name, number, err))
		}
	}
}

// parse also refuses damage that a judge would take for a bad token, and so for a change.
func parse(text []byte) (audit.Line, error) {
	if bytes.HasPrefix(text, []byte("\x1f\x8b")) {
		return audit.Line{}, errors.New("the file is compressed; pipe it through gunzip")
	}
	line, err := audit.ParseLine(text)
	switch {
	case err != nil:
		return line, err
	case line.Asked != nil && line.Asked.Time.IsZero():
		return line, errors.New("request: it has no time")
	case line.Claims != nil:
		if _, err := celmap.ParseClaims(line.Claims); err != nil {
			return line, fmt.Errorf("claims: %w", err)
		}
	case line.Credential == audit.CredentialToken || line.Credential == audit.CredentialKey:
		return line, errors.New("claims: a record of a verified credential needs them")
	}
	return line, nil
}
