package nupkg

import (
	"archive/zip"
	"bytes"
	"compress/flate"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"math"
)

const (
	endBytes      = 22
	end64Bytes    = 56
	locatorBytes  = 20
	flagEncrypted = 1
	deflate64     = 9
)

var (
	errNotZip     = errors.New("the package is not a plain ZIP archive")
	errSurrounded = errors.New("the package has data before or after its ZIP archive")
	errTwoEnds    = errors.New("the package's ZIP64 archive has two ends that disagree")
)

// directory is where an end record says that an archive's list of entries is.
type directory struct{ entries, bytes, at uint64 }

// checkEnd insists on one archive that fills the file. ZIP readers disagree on
// data before or after it, and on which directory counts if there could be two.
func checkEnd(r io.ReaderAt, size int64) (entries uint64, err error) {
	le := binary.LittleEndian
	head, tail := make([]byte, 4), make([]byte, min(size, end64Bytes+locatorBytes+endBytes+math.MaxUint16))
	if _, err := r.ReadAt(head, 0); err != nil || string(head) != "PK\x03\x04" {
		return 0, errNotZip
	}
	if _, err := r.ReadAt(tail, size-int64(len(tail))); err != nil {
		return 0, errNotZip
	}
	at := bytes.LastIndex(tail, []byte("PK\x05\x06"))
	if at < 0 || len(tail)-at < endBytes {
		return 0, errNotZip
	}
	record := tail[at:]
	dir := directory{uint64(le.Uint16(record[10:])), uint64(le.Uint32(record[12:])), uint64(le.Uint32(record[16:]))}
	end := uint64(size) - uint64(len(record))
	if start := at - locatorBytes - end64Bytes; start >= 0 && bytes.HasPrefix(tail[at-locatorBytes:], []byte("PK\x06\x07")) {
		end -= locatorBytes + end64Bytes
		if dir, err = dir.widen(tail[start:at], end); err != nil {
			return 0, err
		}
	}
	switch {
	case dir.bytes > maxDirectoryBytes:
		return 0, fmt.Errorf("the package's list of entries is larger than the limit of %d MiB", maxDirectoryBytes>>20)
	case len(record) != endBytes+int(le.Uint16(record[20:])) || dir.at > end || dir.at+dir.bytes != end:
		return 0, errSurrounded
	}
	return dir.entries, nil
}

// widen reads the ZIP64 end record at the offset, and the locator after it. A plain field must be at its maximum or agree.
func (d directory) widen(records []byte, offset uint64) (directory, error) {
	le := binary.LittleEndian
	wide := directory{le.Uint64(records[32:]), le.Uint64(records[40:]), le.Uint64(records[48:])}
	agree := func(narrow, full, maximum uint64) bool { return narrow == full || narrow == maximum }
	if !bytes.HasPrefix(records, []byte("PK\x06\x06")) || le.Uint64(records[end64Bytes+8:]) != offset ||
		!agree(d.entries, wide.entries, math.MaxUint16) || !agree(d.bytes, wide.bytes, math.MaxUint32) || !agree(d.at, wide.at, math.MaxUint32) {
		return directory{}, errTwoEnds
	}
	return wide, nil
}

// extract unpacks file. Its error continues a sentence about the entry.
func extract(out io.Writer, file *zip.File) error {
	in, err := file.OpenRaw()
	switch {
	case err != nil:
		return errors.New("is damaged")
	case file.Flags&flagEncrypted != 0:
		return errors.New("is encrypted")
	case file.Method == zip.Deflate:
		in = flate.NewReader(in)
	case file.Method == deflate64:
		return errors.New("is packed with Deflate64, which is not supported; pack it with Deflate")
	case file.Method != zip.Store:
		return fmt.Errorf("is packed with method %d, which is not supported; pack it with Deflate", file.Method)
	}
	sum := crc32.NewIEEE()
	size, err := io.Copy(io.MultiWriter(out, sum), io.LimitReader(in, int64(file.UncompressedSize64)+1))
	switch {
	// .NET takes a stream without a final block, and writes an empty entry as no stream at all.
	case err != nil && !errors.Is(err, io.ErrUnexpectedEOF):
		return errors.New("is damaged")
	case uint64(size) != file.UncompressedSize64:
		return errors.New("is cut short or lies about its size")
	case sum.Sum32() != file.CRC32:
		return errors.New("is damaged: its checksum does not hold")
	}
	return nil
}
