package recovery

import (
	"github.com/walstore/walstore"
	"github.com/walstore/walstore/internal/crypt"
	"github.com/walstore/walstore/internal/engine"
)

// WithEncryptionKey gives Check and Repair the key of an encrypted store. They work
// without it, but with it they also find data that was altered and given matching
// checksums. A repair needs it with [From], and to move entries that were written before
// encryption was turned on.
//
// Each key is tried on the store and on the one given to From. Neither store changes its
// key or becomes encrypted.
func WithEncryptionKey(key []byte, others ...[]byte) Option {
	wrappers, err := crypt.NewWrappers(key, others)
	return func(o *options) { o.wrappers, o.keyErr = wrappers, err }
}

// WithKeyWrapper is [WithEncryptionKey] for keys that the program does not hold itself.
func WithKeyWrapper(wrapper walstore.KeyWrapper, others ...walstore.KeyWrapper) Option {
	wrappers := []crypt.Wrapper{wrapper}
	for _, w := range others {
		wrappers = append(wrappers, w)
	}
	return func(o *options) { o.wrappers, o.keyErr = wrappers, nil }
}

// config returns the configuration with which a repair writes. Its Keys are nil if none were given.
func (o options) config() (config engine.Config, err error) {
	config = engine.Defaults()
	config.KeyOptional = true
	if o.wrappers == nil {
		return config, o.keyErr
	}
	config.Keys, err = crypt.NewKeys(o.wrappers)
	return config, err
}

// peerKeys returns the options that give the keys to the store named by From.
func (o options) peerKeys() []walstore.Option {
	if o.wrappers == nil {
		return nil
	}
	var others []walstore.KeyWrapper
	for _, w := range o.wrappers[1:] {
		others = append(others, w)
	}
	return []walstore.Option{walstore.WithKeyWrapper(o.wrappers[0], others...)}
}
