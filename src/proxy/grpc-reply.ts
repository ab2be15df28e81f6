import type { Exchange } from '../http/exchange.js';
import type { GrpcFlavour } from '../http/fetch-metadata.js';
import type { HeaderList } from '../http/header-list.js';
import { Base64Encoder, MessageBoundaries, trailerFrame } from './grpc-web.js';

/** Writes a gRPC reply in the flavour that the client speaks. */
export class GrpcReply {
  private readonly boundaries = new MessageBoundaries();
  private readonly text?: Base64Encoder;

  constructor(
    private readonly exchange: Exchange,
    private readonly flavour: GrpcFlavour,
  ) {
    if (flavour === 'grpc-web-text') this.text = new Base64Encoder();
  }

  /** False when the client is behind. */
  write(chunk: Buffer): boolean {
    const lastEnd = this.boundaries.advance(chunk);
    return this.exchange.reply.body.write(this.text ? this.text.encode(chunk, lastEnd) : chunk);
  }

  end(trailers: HeaderList): void {
    const { exchange, flavour } = this;
    // A status in the middle of a message would be read as part of it.
    if (!this.boundaries.between) exchange.reply.cut();
    else if (flavour === 'grpc') exchange.reply.sendTrailers(trailers);
    else {
      const frame = trailerFrame(trailers);
      exchange.reply.end(this.text ? frame.toString('base64') : frame);
    }
  }
}
