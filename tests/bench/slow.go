package main

import (
	"time"

	"github.com/hashicorp/raft-wal/types"

	"github.com/walstore/walstore/directio"
)

// slowFS adds a delay to each sync of a walstore, as a cloud volume would.
type slowFS struct {
	directio.FS
	delay time.Duration
}

func (s slowFS) Open(path string, flag directio.Flag) (directio.File, error) {
	f, err := s.FS.Open(path, flag)
	if err != nil {
		return nil, err
	}
	return slowFile{f, s.delay, flag&directio.Synced != 0}, nil
}

type slowFile struct {
	directio.File
	delay time.Duration
	// synced says that each write syncs itself.
	synced bool
}

func (f slowFile) WriteAt(p []byte, offset int64) (int, error) {
	if f.synced {
		defer pause(f.delay)
	}
	return f.File.WriteAt(p, offset)
}

func (f slowFile) Sync(full bool) error {
	defer pause(f.delay)
	return f.File.Sync(full)
}

// slowVFS does the same to the segments of a raft-wal.
type slowVFS struct {
	types.VFS
	delay time.Duration
}

func (s slowVFS) Create(dir, name string, size uint64) (types.WritableFile, error) {
	f, err := s.VFS.Create(dir, name, size)
	return slowWritable{f, s.delay}, err
}

func (s slowVFS) OpenWriter(dir, name string) (types.WritableFile, error) {
	f, err := s.VFS.OpenWriter(dir, name)
	return slowWritable{f, s.delay}, err
}

type slowWritable struct {
	types.WritableFile
	delay time.Duration
}

func (f slowWritable) Sync() error {
	defer pause(f.delay)
	return f.WritableFile.Sync()
}
