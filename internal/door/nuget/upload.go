package nuget

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"mime"
	"mime/multipart"
	"net/http"
	"slices"
	"strings"
)

const maxPackageBytes = 250 << 20

// receive copies the package to spool: the only part of a form, or else the whole body.
func receive(w http.ResponseWriter, r *http.Request, spool io.Writer) (int64, error) {
	if r.ContentLength > maxPackageBytes {
		return 0, &http.MaxBytesError{Limit: maxPackageBytes}
	}
	body := http.MaxBytesReader(w, r.Body, maxPackageBytes)
	mediaType, params, _ := mime.ParseMediaType(r.Header.Get("Content-Type")) // a body of no known type is the package
	if !strings.HasPrefix(mediaType, "multipart/") {
		return io.Copy(spool, body)
	}
	form := multipart.NewReader(&closerMender{in: bufio.NewReaderSize(body, 64<<10), closer: []byte("\n--" + params["boundary"] + "--")}, params["boundary"])
	part, err := form.NextRawPart()
	if err != nil {
		return 0, errors.New("the form has no package")
	}
	size, err := io.Copy(spool, part)
	if err != nil {
		return 0, err
	}
	if _, err := form.NextRawPart(); !errors.Is(err, io.EOF) {
		return 0, errors.New("the form must have exactly one part")
	}
	return size, nil
}

// closerMender adds the carriage return that NuGet on Mono leaves out before a form's last boundary.
type closerMender struct {
	in     *bufio.Reader
	closer []byte
	tail   io.Reader
}

func (m *closerMender) Read(p []byte) (int, error) {
	if m.tail == nil {
		// Enough is held back that the closer and the byte before it arrive together.
		p = p[:min(len(p), m.in.Size()/2)]
		rest, err := m.in.Peek(len(p) + len(m.closer) + 1)
		if err == nil {
			return m.in.Read(p)
		}
		if !errors.Is(err, io.EOF) {
			return 0, err
		}
		if before, ok := bytes.CutSuffix(rest, m.closer); ok && !bytes.HasSuffix(before, []byte("\r")) {
			rest = slices.Concat(before, []byte("\r"), m.closer)
		}
		m.tail = bytes.NewReader(rest)
	}
	return m.tail.Read(p)
}
