import { AsyncLocalStorage } from 'node:async_hooks';
import {
  defaultTextMapGetter,
  defaultTextMapSetter,
  ROOT_CONTEXT,
  type Span,
  SpanKind,
  SpanStatusCode,
  type Tracer,
  trace,
} from '@opentelemetry/api';
import { ExportResultCode, W3CTraceContextPropagator } from '@opentelemetry/core';
import { defaultResource, detectResources, envDetector, resourceFromAttributes } from '@opentelemetry/resources';
import { BasicTracerProvider, BatchSpanProcessor, type SpanExporter } from '@opentelemetry/sdk-trace-base';
import type { Exchange } from '../http/exchange.js';
import { reasonOf, toRefusal } from '../http/refusal.js';
import type { Log } from './log.js';

/** The SDK drops spans without a word. This logs the first failure of a series. */
function reporting(exporter: SpanExporter, log: Log): SpanExporter {
  let isFailing = false;
  return {
    export: (spans, done) =>
      exporter.export(spans, (result) => {
        const failed = result.code === ExportResultCode.FAILED;
        if (failed && !isFailing) log.warn({ reason: reasonOf(result.error) }, 'traces cannot be exported');
        isFailing = failed;
        done(result);
      }),
    shutdown: () => exporter.shutdown(),
  };
}

/** Registers nothing globally, so that a host app's own OpenTelemetry set-up stays as it is. */
export class Tracing {
  private readonly provider: BasicTracerProvider;
  private readonly tracer: Tracer;
  private readonly propagator = new W3CTraceContextPropagator();
  private readonly current = new AsyncLocalStorage<Span>();
  private readonly spans = new WeakMap<Exchange, Span>();

  constructor(exporter: SpanExporter, log: Log) {
    this.provider = new BasicTracerProvider({
      resource: defaultResource()
        .merge(resourceFromAttributes({ 'service.name': 'coatcheck' }))
        .merge(detectResources({ detectors: [envDetector] })),
      spanProcessors: [new BatchSpanProcessor(reporting(exporter, log))],
    });
    this.tracer = this.provider.getTracer('coatcheck');
  }

  run<Result>(exchange: Exchange, work: () => Result): Result {
    const parent = this.propagator.extract(ROOT_CONTEXT, exchange.headers, defaultTextMapGetter);
    const span = this.tracer.startSpan(exchange.method, { kind: SpanKind.SERVER }, parent);
    this.spans.set(exchange, span);
    return this.current.run(span, work);
  }

  /** Gives the trace id. Like the log, a span holds no query and no header. */
  end(exchange: Exchange, path: string): string | undefined {
    const span = this.spans.get(exchange);
    if (!span) return undefined;
    span.updateName(`${exchange.method} ${exchange.record.route ?? ''}`.trim()).setAttributes({
      'http.request.method': exchange.method,
      'http.response.status_code': exchange.reply.status || undefined,
      'http.route': exchange.record.route,
      'url.path': path,
      'client.address': exchange.peer.client,
      'error.type': exchange.record.refusal?.code,
      'coatcheck.request_id': exchange.id,
      'coatcheck.upstream': exchange.record.upstream,
    });
    if (exchange.reply.status >= 500) span.setStatus({ code: SpanStatusCode.ERROR });
    span.end();
    return span.spanContext().traceId;
  }

  async span<Result>(name: string, work: () => Promise<Result>): Promise<Result> {
    const parent = this.current.getStore();
    if (!parent) return work();
    const span = this.tracer.startSpan(name, { kind: SpanKind.CLIENT }, trace.setSpan(ROOT_CONTEXT, parent));
    try {
      return await this.current.run(span, work);
    } catch (error) {
      span.setStatus({ code: SpanStatusCode.ERROR }).setAttribute('error.type', toRefusal(error).code);
      throw error;
    } finally {
      span.end();
    }
  }

  /** `traceparent` and `tracestate` for a call made within the current span. */
  headers(): Record<string, string> {
    const span = this.current.getStore();
    const headers = {};
    if (span) this.propagator.inject(trace.setSpan(ROOT_CONTEXT, span), headers, defaultTextMapSetter);
    return headers;
  }

  close(): Promise<void> {
    return this.provider.shutdown();
  }
}
