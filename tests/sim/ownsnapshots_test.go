package sim

import (
	"errors"
	"io"
	"strings"

	"github.com/hashicorp/raft"

	"github.com/walstore/walstore/internal/testkit/expect"
	"github.com/walstore/walstore/internal/testkit/simfs"
)

// observedSnapshots stands between raft and walstore's own snapshot store. It keeps the
// process's list of snapshots up to date, which the checks use whichever store has them.
type observedSnapshots struct {
	raft.SnapshotStore
	p *process
}

func (o observedSnapshots) Create(version raft.SnapshotVersion, index, term uint64,
	configuration raft.Configuration, configurationIndex uint64, transport raft.Transport,
) (raft.SnapshotSink, error) {
	model := o.p.newSink(raft.SnapshotMeta{Version: version, Index: index, Term: term, Configuration: configuration, ConfigurationIndex: configurationIndex})
	sink, err := o.SnapshotStore.Create(version, index, term, configuration, configurationIndex, transport)
	if err != nil {
		return nil, err
	}
	return observedSink{sink, model}, nil
}

func (o observedSnapshots) Open(id string) (*raft.SnapshotMeta, io.ReadCloser, error) {
	meta, data, err := o.SnapshotStore.Open(id)
	unlock := o.p.sim.lock()
	fails := err == nil && o.p.injectSnapshotFailure(&o.p.node.failNextOpen)
	unlock()
	if fails {
		return nil, nil, errors.Join(errInjected, data.Close())
	}
	return meta, data, err
}

type observedSink struct {
	raft.SnapshotSink
	model *snapshotSink
}

func (k observedSink) Write(data []byte) (int, error) {
	k.model.take(data)
	return k.SnapshotSink.Write(k.model.snapshot.data)
}

func (k observedSink) Close() error {
	m := k.model
	if m.closed {
		return k.SnapshotSink.Close()
	}
	m.closed = true
	m.beginRestore()
	err := k.SnapshotSink.Close()
	if err == nil {
		m.store()
	} else if m.forRestore {
		m.p.record(m.p.settleRestore)
	}
	return err
}

// loadOwnSnapshots reads the snapshots from a copy of the disk, since the last process may have
// died while it committed one. It requires that none which was acknowledged is lost.
func (p *process) loadOwnSnapshots(fs *simfs.FS) {
	image := fs.Kill()
	image.SetCapacity(0)
	var found []storedSnapshot
	store, err := p.sim.openWalstore(image)
	if err != nil {
		return
	}
	defer store.Close()
	// The guards would refuse the older one.
	snapshots := expect.Must(store.SnapshotStore(retainedSnapshots)).(interface{ Unwrap() raft.SnapshotStore }).Unwrap()
	list, _ := snapshots.List()
	for _, meta := range list {
		if _, reader, err := snapshots.Open(meta.ID); err == nil {
			data, err := io.ReadAll(reader)
			if errors.Join(err, reader.Close()) == nil {
				found = append(found, storedSnapshot{*meta, data})
			}
		}
	}
	defer p.sim.lock()()
	before := p.snapshots
	p.snapshots = found
	if !p.checked() {
		return
	}
	if len(before) > 0 && (len(found) == 0 || found[0].meta.Term <= before[0].meta.Term && found[0].meta.Index < before[0].meta.Index) {
		p.cluster.fail(acknowledgedStays, "%v has lost its snapshot at %d", p, before[0].meta.Index)
	}
	p.settleRestore()
	if len(found) > 0 && (len(before) == 0 || found[0].meta.Index != before[0].meta.Index) {
		p.noteSnapshot(&found[0].meta)
	}
	p.node.snapshots = found
}

// rotSnapshot flips a bit in one of a node's snapshot files, which parity must make up for.
func (n *node) rotSnapshot(pick, offset int) {
	names, _ := n.disk.fs.List(storeDir)
	var paths []string
	for _, name := range names {
		if path := storeDir + "/" + name; strings.HasSuffix(name, snapshotSuffix) && !n.disk.rottedSnapshots[path] {
			paths = append(paths, path)
		}
	}
	if len(paths) == 0 {
		return
	}
	path := paths[pick%len(paths)]
	if size := len(n.disk.fs.Contents(path)); size > 0 {
		n.disk.rottedSnapshots[path] = true
		n.disk.fs.Rot(path, int64(offset*4099%size))
	}
}
