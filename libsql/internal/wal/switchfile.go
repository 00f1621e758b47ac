package wal

import "context"

// SwitchFile calls change while nothing writes the file. change must pass a new file to copyTo, and
// then make the replica's File refer to that one.
//
// The connections' own handles stay on the old file, which no checkpoint writes any more. So from
// then on all connections read through the replica's File.
func (r *Replica) SwitchFile(change func(copyTo func(context.Context, File) error) error) error {
	r.fileMu.Lock()
	defer r.fileMu.Unlock()
	if err := change(r.copyFile); err != nil {
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.fileSwitched = true
	return nil
}

// copyFile copies the file durably. A damaged page stays damaged, and is mended as usual.
func (r *Replica) copyFile(ctx context.Context, to File) error {
	size, err := r.file.Size()
	if err != nil {
		return err
	}
	from, pacer := r.reader(r.file), SyncPacer{Sync: to.Sync}
	buf := make([]byte, ioSize)
	for offset := int64(0); offset < size; offset += ioSize {
		data := buf[:min(ioSize, size-offset)]
		if err := ctx.Err(); err != nil {
			return err
		}
		if err := from.Read(data, offset); err != nil {
			return err
		}
		if err := pacer.BeforeWrite(len(data)); err != nil {
			return err
		}
		if err := to.Write(data, offset, int(r.saved.pageSize)); err != nil {
			return err
		}
	}
	return to.Sync()
}
