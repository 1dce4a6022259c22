package oci

import (
	"io"
	"net/http"
	"strings"
)

// privateWriter keeps a response out of shared caches, whatever the registry says of it.
type privateWriter struct {
	http.ResponseWriter
	marked bool
}

var privateOnly = []string{"private"}

func (w *privateWriter) mark() {
	if w.marked {
		return
	}
	w.marked = true
	header := w.Header()
	// Caches that know these obey them before Cache-Control.
	for _, name := range [...]string{"Cdn-Cache-Control", "Surrogate-Control", "X-Accel-Expires"} {
		delete(header, name)
	}
	lines := header["Cache-Control"]
	if len(lines) == 0 {
		header["Cache-Control"] = privateOnly
		return
	}
	value := "private"
	for directive := range strings.SplitSeq(strings.ToLower(strings.Join(lines, ",")), ",") {
		directive = strings.TrimSpace(directive)
		switch name, _, _ := strings.Cut(directive, "="); {
		case name == "max-age", directive == "no-cache", directive == "no-store", directive == "no-transform", directive == "must-revalidate", directive == "immutable":
			value += ", " + directive
		}
	}
	header["Cache-Control"] = []string{value}
}

func (w *privateWriter) WriteHeader(status int) {
	if status >= http.StatusOK {
		w.mark()
	}
	w.ResponseWriter.WriteHeader(status)
}

func (w *privateWriter) Write(data []byte) (int, error) {
	w.mark()
	return w.ResponseWriter.Write(data)
}

// ReadFrom keeps the server's way to send a file without copying it.
func (w *privateWriter) ReadFrom(r io.Reader) (int64, error) {
	w.mark()
	if direct, ok := w.ResponseWriter.(io.ReaderFrom); ok {
		return direct.ReadFrom(r)
	}
	return io.Copy(w.ResponseWriter, r)
}

func (w *privateWriter) Flush() {
	w.mark()
	_ = http.NewResponseController(w.ResponseWriter).Flush() // the next write fails too
}

func (w *privateWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }
